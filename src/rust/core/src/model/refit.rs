//! How far coefficients move when ties are broken another way.

use nalgebra::DMatrix;

use super::Model;
use crate::columns::rows_where;
use crate::matching::{Plan, Sampling, Scaling};
use crate::neighbors::Space;
use crate::ordering::Priority;
use crate::random::derive;
use crate::{parallel, Result, Row};

/// A model that can be fitted to any matching of the units.
pub struct Refit<'a> {
    pub model: Model<'a>,
    /// The unit of each of the model's rows, unless each unit has one.
    pub units: Option<&'a [Row]>,
    /// The units that can count.
    pub available: &'a [bool],
    pub scaling: Scaling<'a>,
    pub sampling: Option<Sampling<'a>>,
}

/// Matches again under `draws` random priorities, and refits. A row of the result holds one draw's
/// coefficients, with NaN for those that it cannot estimate.
pub fn under_other_ties(
    space: &Space,
    plan: &Plan,
    refit: &Refit,
    draws: usize,
    seed: u64,
) -> Result<DMatrix<f64>> {
    let Refit { ref model, units, available, scaling, sampling } = *refit;
    let width = model.design.width();
    let draw = |draw: usize| -> Result<Vec<f64>> {
        let priority = Priority::Shuffled { seed: derive(seed, draw as u64) };
        let sets = plan.with_priority(priority).run(space)?.sets.restricted_to(available);
        let of_units = sets.sampled_weights(plan.estimand, scaling, sampling).of_units;
        let unit = |row: usize| units.map_or(row, |units| units[row] as usize);
        let weights =
            parallel::tabulate(model.rows(), |row| of_units[unit(row)] * model.weight(row));
        let rows = rows_where(weights.len(), |row| weights[row] > 0.0);
        let weighted = Model { weights: Some(&weights), ..model.clone() };
        let mut coefficients = vec![f64::NAN; width];
        weighted.on_rows(&rows, |matched| {
            let Ok((fit, escape)) = matched.fit_to_limit() else { return };
            let escapes = |column: usize| {
                let moves = |step: f64| {
                    matched.design.column(column).iter().any(|x| (x * step).abs() > 1e-4)
                };
                escape.as_ref().is_some_and(|direction| moves(direction[column]))
            };
            for &column in fit.kept.iter().filter(|&&column| !escapes(column)) {
                coefficients[column] = fit.coefficients[column];
            }
        });
        Ok(coefficients)
    };
    let rows = crate::monitor::count_only(draws, |done| {
        parallel::map(draws, |index| {
            let coefficients = draw(index);
            done();
            coefficients
        })
    });
    let rows = rows.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(DMatrix::from_row_slice(draws, width, &rows.concat()))
}
