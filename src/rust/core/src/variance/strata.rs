//! The variance of Abadie and Imbens (2006) summed over strata, in closed form. This package's
//! extension.
//!
//! With t targets, D the sum of the two arms' mean influence, and W its noise from the covariances
//! within the arms, a stratum adds `t D D' + t (t - 1) W`. An arm of one unit has no covariance. It
//! takes that of the unit's neighbours in any stratum or, failing that, the stratum has `W = D D'`.

use nalgebra::DMatrix;

use super::local::{local_covariance, Sample};
use super::Target;
use crate::columns::mean;
use crate::matching::{Estimand, Strata};
use crate::{parallel, Columns};

pub struct StrataVariance<'a> {
    pub sample: &'a Sample<'a>,
    pub strata: &'a Strata,
    pub estimand: Estimand,
    /// For a unit that is alone in its arm. With 0 there is no search.
    pub neighbors: usize,
    pub target: Target,
}

impl StrataVariance<'_> {
    /// The covariance of an estimator with these influence functions per use.
    pub fn covariance(&self, influence: &Columns) -> DMatrix<f64> {
        let (count, treated) = (self.strata.count, self.sample.treated);
        let cells = self.strata.cells(treated);
        let targets = |stratum: usize| {
            let in_arm = |arm: bool| {
                cells[2 * stratum + usize::from(arm)].len()
                    * usize::from(self.estimand.targets(arm))
            };
            (in_arm(false) + in_arm(true)) as f64
        };
        // What multiplies D D', and W.
        let factors = |stratum: usize| match (targets(stratum), self.target) {
            (t, Target::Population) => (t, t * (t - 1.0)),
            (t, Target::Sample) => (0.0, t * t),
        };
        let is_alone = |cell: usize| cells[cell].len() == 1 && factors(cell / 2).1 > 0.0;
        let cell_of = |unit: usize| {
            Some(2 * self.strata.of_units[unit]? as usize + usize::from(treated[unit]))
        };
        let near = (self.neighbors > 0).then(|| {
            self.sample.within_cell(|unit| cell_of(unit).is_some_and(is_alone), self.neighbors + 1)
        });
        let mut has_neighbors = vec![false; cells.len()];
        for &unit in near.iter().flat_map(|near| &near.targets) {
            has_neighbors[cell_of(unit as usize).expect("a lone unit is in a stratum")] = true;
        }
        let is_whole = |stratum: usize| {
            [2 * stratum, 2 * stratum + 1]
                .iter()
                .any(|&cell| is_alone(cell) && !has_neighbors[cell])
        };
        let noise: Vec<f64> =
            parallel::tabulate(
                count,
                |stratum| if is_whole(stratum) { 0.0 } else { factors(stratum).1 },
            );

        // A row for each stratum and then for each of its units, whose squares add up to the
        // variance.
        let terms = influence.map(count + cells.items().len(), |values| {
            let means = parallel::tabulate(cells.len(), |cell| {
                mean(cells[cell].iter().map(|&unit| values[unit as usize]))
            });
            let mut terms = parallel::tabulate(count, |stratum| {
                let (between, within) = factors(stratum);
                (between + within - noise[stratum]).sqrt()
                    * (means[2 * stratum] + means[2 * stratum + 1])
            });
            for (cell, units) in cells.iter().enumerate() {
                let size = units.len() as f64;
                let scale = (noise[cell / 2] / (size * (size - 1.0).max(1.0))).sqrt();
                terms.extend(
                    units.iter().map(|&unit| scale * (values[unit as usize] - means[cell])),
                );
            }
            terms
        });
        let mut covariance = Columns::of(&terms).gram();
        if let Some(near) = near {
            let weight = |set: usize| {
                cell_of(near.targets[set] as usize).map_or(0.0, |cell| noise[cell / 2])
            };
            let local = local_covariance(&near, weight, 1, influence, influence);
            covariance += (&local + local.transpose()) / 2.0;
        }
        covariance
    }
}
