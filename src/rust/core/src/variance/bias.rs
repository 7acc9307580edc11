//! The bias from inexact matches, to first order in what was matched on. This package's extension.
//!
//! Among each arm's matches, the influence per use is regressed on those variables with weights K.
//! The bias is the fitted total of the matches less that of their targets. For a difference in
//! means it is what the adjustment of Abadie and Imbens (2011) removes.

use nalgebra::DVector;

use crate::columns::rows_where;
use crate::model::Basis;
use crate::{parallel, Columns};

/// Each field has a value for each row of the matched sample.
pub struct InexactMatches<'a> {
    pub matched_on: Columns<'a>,
    pub treated: &'a [bool],
    /// Abadie and Imbens's a and K.
    pub as_target: &'a [f64],
    pub as_match: &'a [f64],
}

impl InexactMatches<'_> {
    /// The bias of each estimate, and the standard error of that figure itself. `influence` is that
    /// of all of a unit's uses together.
    pub fn bias(&self, influence: &Columns) -> (Vec<f64>, Vec<f64>) {
        let mut loadings = vec![0.0; self.treated.len()];
        for arm in [false, true] {
            self.add_loadings(arm, &mut loadings);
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
    fn add_loadings(&self, arm: bool, loadings: &mut [f64]) {
        let size = self.treated.len();
        let matches = rows_where(size, |row| self.treated[row] == arm && self.as_match[row] > 0.0);
        if matches.is_empty() {
            return;
        }
        let uses =
            parallel::tabulate(matches.len(), |place| self.as_match[matches[place] as usize]);
        let total: f64 = uses.iter().sum();
        let mut centred = self.matched_on.gather(&matches);
        let mut gaps = DVector::zeros(centred.ncols());
        for (j, values) in centred.as_mut_slice().chunks_exact_mut(matches.len()).enumerate() {
            // About the first value, so that a constant becomes exactly 0.
            let origin = values[0];
            let shift: f64 = values.iter().zip(&uses).map(|(x, k)| k * (x - origin)).sum();
            let centre = origin + shift / total;
            values.iter_mut().for_each(|value| *value -= centre);
            let targets = self.matched_on.column(j).iter().zip(self.as_target).zip(self.treated);
            gaps[j] =
                targets.map(|((x, a), &own)| if own == arm { 0.0 } else { a * (centre - x) }).sum();
        }
        let centred = Columns::of(&centred);
        let basis = Basis::new(&centred, Some(&uses), Basis::TOLERANCE).transform;
        let levers = centred.times_vector((&basis * basis.tr_mul(&gaps)).as_slice());
        for ((&row, lever), k) in matches.iter().zip(levers).zip(uses) {
            loadings[row as usize] = lever * k / (k + self.as_target[row as usize]);
        }
    }
}
