//! Fitting a large sample in few passes, from the fit to a pilot sample of its rows.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::newton::{evaluate, maximise, Optimum};
use super::{wide, Basis, Family, Model};
use crate::columns::survey;
use crate::{blocked, parallel, simd, Row};

const PILOT_ROWS: usize = 16_384;
const MAX_PASSES: usize = 16;
/// A step that moves no predictor by more than this leaves an error under half its square.
const LAST_STEP: f64 = 1e-6;

pub(super) fn is_large(rows: usize) -> bool {
    rows >= 4 * PILOT_ROWS
}

/// The optimum and its basis, or `None` if the model needs more care. Columns that are independent
/// in the pilot are so in all rows, and need no pass for the `basis` of those.
pub(super) fn fit(model: &Model, basis: &dyn Fn() -> Basis) -> Option<(Basis, Optimum)> {
    if !is_large(model.rows()) {
        return None;
    }
    let stride = (model.rows() / PILOT_ROWS) | 1;
    let rows: Vec<Row> = (0..model.rows() as Row).step_by(stride).collect();
    if model.family == Family::Gaussian {
        return least_squares(model, &rows);
    }
    let (basis, start) = model.on_rows(&rows, |sample| {
        let mut own = Basis::of(&sample.design, sample.weights, Basis::TOLERANCE);
        own.transform /= (stride as f64).sqrt();
        let basis = if own.kept.len() == model.design.width() { own } else { basis() };
        let start = sample.constant_start(&basis.transform) * stride as f64;
        let optimum = (!start.is_empty()).then(|| maximise(&sample, &basis.transform, start));
        Some((basis, optimum?.ok().filter(|optimum| optimum.escape.is_none())?.point))
    })?;
    let optimum = finish(model, &basis.transform, start)?;
    Some((basis, optimum))
}

/// One pass for the Hessian, and one that refines the solution. The basis of the `pilot` serves,
/// since [`wide::evaluate`] gives up on columns that are anywhere near collinear in all rows.
fn least_squares(model: &Model, pilot: &[Row]) -> Option<(Basis, Optimum)> {
    let basis =
        model.on_rows(pilot, |sample| Basis::of(&sample.design, sample.weights, Basis::TOLERANCE));
    if basis.kept.is_empty() || basis.kept.len() < model.design.width() {
        return None;
    }
    let origin = DVector::zeros(basis.kept.len());
    let local = wide::evaluate(model, &basis.transform, &origin, false)?;
    let cholesky = local.hessian.cholesky()?;
    let mut point = cholesky.solve(&local.gradient);
    point += cholesky.solve(&wide::gradient(model, &basis.transform, &point));
    Some((basis, Optimum { point, factor: cholesky.unpack(), escape: None }))
}

/// Full steps from a `point` near the optimum, or `None` unless they close in quickly. A wide model
/// keeps its Hessian while that serves, and forms one more for the last step.
fn finish(model: &Model, transform: &DMatrix<f64>, mut point: DVector<f64>) -> Option<Optimum> {
    let is_wide = blocked::is_wide(model.rows(), point.len());
    let (mut kept, mut last_gain) = (None, f64::INFINITY);
    for _ in 0..MAX_PASSES {
        let is_fresh = kept.is_none();
        let (gradient, (cholesky, mass)) = match kept.take() {
            Some(hessian) => (wide::gradient(model, transform, &point), hessian),
            None => {
                let local = evaluate(model, transform, &point, false);
                (local.gradient, (local.hessian.cholesky()?, local.mass))
            }
        };
        let step = cholesky.solve(&gradient);
        // The mean square by which the step moves the predictors.
        let gain = step.dot(&gradient) / mass;
        point += &step;
        let is_close = gain < LAST_STEP.powi(2);
        if is_close && is_fresh && longest_move(model, &(transform * step)) < LAST_STEP {
            return Some(Optimum { point, factor: cholesky.unpack(), escape: None });
        }
        Some(gain).filter(|&gain| gain < last_gain.min(4.0) / 4.0)?;
        kept = (is_wide && !is_close && gain < last_gain / 100.0).then_some((cholesky, mass));
        last_gain = gain;
    }
    None
}

/// The most that a `step` of the coefficients moves any predictor.
fn longest_move(model: &Model, step: &DVector<f64>) -> f64 {
    let leaf = |rows: Range<usize>| {
        let (mut moves, mut expanded) = (vec![0.0; rows.len()], Vec::new());
        let columns = model.design.block(rows, &mut expanded);
        simd::dispatch(
            #[inline(always)]
            || columns.combine(0..columns.rows(), step.as_slice(), &mut moves),
        );
        let (low, high, _) = survey(&moves);
        if high.is_nan() {
            f64::INFINITY
        } else {
            high.max(-low)
        }
    };
    parallel::reduce(0..model.rows(), &leaf, &f64::max)
}
