//! The bias from inexact matches, to first order in what was matched on. This package's extension.
//!
//! Among each arm's matches, the influence per use is regressed on those variables with weights K.
//! The bias is the fitted total of the matches less that of their targets. For a difference in
//! means it is what the adjustment of Abadie and Imbens (2011) removes.

use nalgebra::DVector;

use crate::columns::rows_where;
use crate::matching::Sampling;
use crate::model::{Basis, Family};
use crate::{parallel, Columns, Row};

pub struct InexactMatches<'a> {
    /// With a row for each unit.
    pub matched_on: Columns<'a>,
    /// The link that turns `matched_on` into an index, if it holds probabilities.
    pub link: Option<Family>,
    pub treated: &'a [bool],
    /// The matched units and, among them, the targets. Both ascend.
    pub rows: &'a [Row],
    pub targets: &'a [Row],
    /// As in [`crate::matching::Weights`].
    pub weights: &'a [f64],
    pub per_use: [f64; 2],
    pub sampling: Option<Sampling<'a>>,
}

impl InexactMatches<'_> {
    /// The bias of each estimate, and the standard error of that figure itself. `influence` has a
    /// row for each matched unit, which is for all its uses together.
    pub fn bias(&self, influence: &Columns) -> (Vec<f64>, Vec<f64>) {
        let mut targets = self.targets.iter().peekable();
        let weight = |row: &Row| Sampling::weight(self.sampling, *row as usize);
        let as_target: Vec<f64> =
            self.rows.iter().map(|row| targets.next_if_eq(&row).map_or(0.0, weight)).collect();
        let mut variables = self.matched_on.gather(self.rows);
        if let Some(family) = self.link {
            parallel::for_chunks(variables.as_mut_slice(), parallel::GRAIN, |_, scores| {
                scores.iter_mut().for_each(|score| *score = family.index(*score));
            });
        }
        let mut loadings = vec![0.0; self.rows.len()];
        for arm in [false, true] {
            self.add_loadings(arm, &Columns::of(&variables), &as_target, &mut loadings);
        }
        let of_estimate = |j: usize| {
            let terms =
                influence.column(j).iter().zip(&loadings).map(|(value, loading)| value * loading);
            let (sum, squares) =
                terms.fold((0.0, 0.0), |(sum, squares), term| (sum + term, squares + term * term));
            (sum, f64::sqrt(squares))
        };
        parallel::map(influence.width(), of_estimate).into_iter().unzip()
    }

    /// The bias is linear in the influence, so one weight for each match serves every estimate.
    fn add_loadings(
        &self,
        arm: bool,
        variables: &Columns,
        as_target: &[f64],
        loadings: &mut [f64],
    ) {
        let is_in_arm = |place: usize| self.treated[self.rows[place] as usize] == arm;
        let as_match = |place: usize| {
            self.weights[self.rows[place] as usize] / self.per_use[usize::from(arm)]
                - as_target[place]
        };
        let matches = rows_where(self.rows.len(), |place| {
            is_in_arm(place) && as_match(place) > 1e-12 * as_target[place]
        });
        if matches.is_empty() {
            return;
        }
        let served =
            rows_where(self.rows.len(), |place| !is_in_arm(place) && as_target[place] > 0.0);
        let uses = parallel::tabulate(matches.len(), |index| as_match(matches[index] as usize));
        let total: f64 = uses.iter().sum();
        let mut centred = variables.gather(&matches);
        let mut gaps = DVector::zeros(centred.ncols());
        for (j, values) in centred.as_mut_slice().chunks_exact_mut(matches.len()).enumerate() {
            // About the first value, so that a constant becomes exactly 0.
            let origin = values[0];
            let shift: f64 = values.iter().zip(&uses).map(|(x, k)| k * (x - origin)).sum();
            let centre = origin + shift / total;
            values.iter_mut().for_each(|value| *value -= centre);
            let gap = |place: usize| as_target[place] * (centre - variables.column(j)[place]);
            gaps[j] = served.iter().map(|&place| gap(place as usize)).sum();
        }
        let centred = Columns::of(&centred);
        let basis = Basis::new(&centred, Some(&uses), Basis::TOLERANCE).transform;
        let levers = centred.times_vector((&basis * basis.tr_mul(&gaps)).as_slice());
        for ((&row, lever), k) in matches.iter().zip(levers).zip(uses) {
            loadings[row as usize] = lever * k / (k + as_target[row as usize]);
        }
    }
}
