//! The variance of Abadie and Imbens (2006) summed over strata, in closed form. This package's
//! extension.
//!
//! With t targets, D the sum of the two arms' mean influence, and W its noise from the covariances
//! within the arms, a stratum adds `t D D' + t (t - 1) W`. An arm of one unit has no covariance. It
//! takes that of the unit's neighbours in any stratum or, failing that, the stratum has `W = D D'`.

use std::ops::Range;

use nalgebra::DMatrix;

use super::local::{local_covariance, Sample};
use super::Target;
use crate::matching::{Estimand, Strata};
use crate::{parallel, Columns, Lists, Row};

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

        // Units outside every stratum share a last cell, which adds nothing.
        let cell_of_unit =
            parallel::tabulate(treated.len(), |unit| cell_of(unit).unwrap_or(cells.len()) as u32);
        let means =
            influence.map(cells.len() + 1, |values| cell_means(values, &cells, &cell_of_unit));
        let means = Columns::of(&means);
        let between = means.map(count, |means| {
            parallel::tabulate(count, |stratum| {
                let (between, within) = factors(stratum);
                (between + within - noise[stratum]).sqrt()
                    * (means[2 * stratum] + means[2 * stratum + 1])
            })
        });
        let mut scales = parallel::tabulate(cells.len(), |cell| {
            let size = cells[cell].len() as f64;
            (noise[cell / 2] / (size * (size - 1.0).max(1.0))).sqrt()
        });
        scales.push(0.0);
        let within = |units: Range<usize>| {
            let terms = DMatrix::from_fn(units.len(), influence.width(), |row, column| {
                let (unit, cell) = (units.start + row, cell_of_unit[units.start + row] as usize);
                scales[cell] * (influence.column(column)[unit] - means.column(column)[cell])
            });
            Columns::of(&terms).gram()
        };
        let mut covariance = Columns::of(&between).gram()
            + parallel::reduce(0..treated.len(), &within, &|left, right| left + right);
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

/// One pass in the order of the rows. Each mean is about the cell's first value, so that a constant
/// cell has exactly its constant.
fn cell_means(values: &[f64], cells: &Lists<Row>, cell_of_unit: &[u32]) -> Vec<f64> {
    let origins = cells.iter().map(|units| values[units[0] as usize]).chain([0.0]);
    let mut sums: Vec<(f64, f64)> = origins.map(|origin| (origin, 0.0)).collect();
    for (&cell, value) in cell_of_unit.iter().zip(values) {
        let (origin, sum) = &mut sums[cell as usize];
        *sum += value - *origin;
    }
    let mean = |(units, (origin, sum)): (&[Row], (f64, f64))| origin + sum / units.len() as f64;
    cells.iter().zip(sums).map(mean).chain([0.0]).collect()
}
