//! Newton's method for a [`Model`], in a basis that keeps its Hessian well conditioned.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::{large, wide, Family, Model};
use crate::columns::BLOCK;
use crate::monitor::checkpoint;
use crate::{blocked, parallel, simd, Columns, Error, Result};

const MAX_ITERATIONS: usize = 200;

/// The likelihood near one point. Only the lower triangle of the Hessian counts.
pub struct Local {
    loss: f64,
    pub gradient: DVector<f64>,
    pub hessian: DMatrix<f64>,
    /// The sum of the weighted curvatures, which sets the scale of the loss.
    pub mass: f64,
}

impl Local {
    pub fn empty(width: usize, with_loss: bool) -> Self {
        Self {
            loss: if with_loss { 0.0 } else { f64::NAN },
            gradient: DVector::zeros(width),
            hessian: DMatrix::zeros(width, width),
            mass: 0.0,
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            loss: self.loss + other.loss,
            gradient: self.gradient + other.gradient,
            hessian: self.hessian + other.hessian,
            mass: self.mass + other.mass,
        }
    }
}

/// Where the iteration ended, in the coordinates of the basis.
pub struct Optimum {
    pub point: DVector<f64>,
    /// The lower Cholesky factor of the Hessian.
    pub factor: DMatrix<f64>,
    /// The direction in which the likelihood rises without end, if there is one.
    pub escape: Option<DVector<f64>>,
}

/// Maximises the likelihood of `model` over coefficients `transform * point`.
pub fn maximise(model: &Model, transform: &DMatrix<f64>, start: DVector<f64>) -> Result<Optimum> {
    let local = evaluate(model, transform, &start, false);
    maximise_from(model, transform, start, local)
}

/// With a finite maximum the steps vanish once the gain does. Under separation the gain vanishes
/// while the steps keep their length, which is how the two are told apart.
pub fn maximise_from(
    model: &Model,
    transform: &DMatrix<f64>,
    mut point: DVector<f64>,
    mut local: Local,
) -> Result<Optimum> {
    // Near the optimum a full step is safe, and the costly logarithms of the loss are not needed.
    let is_safe = |gain: f64| gain < 1e-2 && model.family != Family::LogBinomial;
    let scale = local.mass.max(f64::MIN_POSITIVE);
    let mut last: Option<Optimum> = None;
    let mut flat_steps = 0;
    for _ in 0..MAX_ITERATIONS {
        let Some(cholesky) = local.hessian.clone().cholesky() else {
            return last.filter(|_| flat_steps > 0).ok_or(Error::NoConvergence);
        };
        let mut step = cholesky.solve(&local.gradient);
        let gain = step.dot(&local.gradient);
        if !gain.is_finite() {
            break;
        }
        let is_linear = model.family == Family::Gaussian;
        flat_steps += usize::from(gain <= 1e-11 * scale || is_linear);
        let converged = match is_linear {
            true => flat_steps == 2,
            false => step.norm() < 1e-3 && (flat_steps >= 2 || gain <= 1e-20 * scale),
        };
        let escape = (!converged).then(|| step.clone());
        let here = Optimum { point: &point + &step, factor: cholesky.unpack(), escape };
        if converged || flat_steps == 5 {
            return Ok(here);
        }
        last = Some(here);
        if is_linear
            || flat_steps > 0
            || (is_safe(gain / scale) && step.norm_squared() < 1e-2 * model.rows() as f64)
        {
            point += step;
            local = evaluate(model, transform, &point, false);
            continue;
        }
        let before = if local.loss.is_nan() {
            evaluate(model, transform, &point, true).loss
        } else {
            local.loss
        };
        let ceiling = before + 1e-12 * before.abs();
        let mut halvings = 0..60;
        loop {
            local = evaluate(model, transform, &(&point + &step), true);
            if local.loss <= ceiling {
                break;
            }
            halvings.next().ok_or(Error::NoConvergence)?;
            step /= 2.0;
        }
        point += step;
    }
    Err(Error::NoConvergence)
}

/// One pass over the rows. The loss is NaN unless it is asked for.
pub fn evaluate(
    model: &Model,
    transform: &DMatrix<f64>,
    point: &DVector<f64>,
    with_loss: bool,
) -> Local {
    let rank = point.len();
    if blocked::is_wide(model.rows(), rank) || large::is_large(model.rows()) {
        if let Some(local) = wide::evaluate(model, transform, point, with_loss) {
            return local;
        }
    }
    let axes = Columns::of(transform);
    let leaf = |range: Range<usize>| {
        let mut local = Local::empty(rank, with_loss);
        let mut buffer = vec![0.0; (rank + 3) * BLOCK];
        let mut expanded = Vec::new();
        for rows in parallel::pieces(range, BLOCK) {
            checkpoint();
            let columns = model.design.block(rows.clone(), &mut expanded);
            simd::dispatch(
                #[inline(always)]
                || add_block(model, &axes, point, (rows, &columns), &mut buffer, &mut local),
            );
        }
        local
    };
    parallel::reduce(0..model.rows(), &leaf, &Local::plus)
}

#[inline(always)]
fn add_block(
    model: &Model,
    axes: &Columns,
    point: &DVector<f64>,
    (rows, columns): (Range<usize>, &Columns),
    buffer: &mut [f64],
    local: &mut Local,
) {
    let count = rows.len();
    let (eta, rest) = buffer.split_at_mut(count);
    let (scores, rest) = rest.split_at_mut(count);
    let (curvatures, basis) = rest.split_at_mut(count);
    match model.offset {
        Some(offset) => eta.copy_from_slice(&offset[rows.clone()]),
        None => eta.fill(0.0),
    }
    for ((column, axis), &coefficient) in basis.chunks_exact_mut(count).zip(axes.iter()).zip(point)
    {
        columns.combine(0..count, axis, column);
        simd::add_scaled(eta, coefficient, column);
    }
    row_terms(model, rows, eta, scores, curvatures, local);
    let weighted = eta;
    for j in 0..point.len() {
        let column = &basis[j * count..][..count];
        local.gradient[j] += simd::dot(column, scores);
        for ((product, value), curvature) in weighted.iter_mut().zip(column).zip(&*curvatures) {
            *product = value * curvature;
        }
        for i in j..point.len() {
            local.hessian[(i, j)] += simd::dot(&basis[i * count..][..count], weighted);
        }
    }
}

/// Writes the weighted `scores` and `curvatures` of `rows`, and adds their loss and mass to
/// `local`. It overwrites `eta`.
#[inline(always)]
pub fn row_terms(
    model: &Model,
    rows: Range<usize>,
    eta: &mut [f64],
    scores: &mut [f64],
    curvatures: &mut [f64],
    local: &mut Local,
) {
    let response = &model.response[rows.clone()];
    model.family.derivatives_of((response, eta), scores, curvatures, large::is_large(model.rows()));
    if let Some(weights) = model.weights {
        for ((score, curvature), &weight) in
            scores.iter_mut().zip(&mut *curvatures).zip(&weights[rows.clone()])
        {
            (*score, *curvature) =
                if weight > 0.0 { (*score * weight, *curvature * weight) } else { (0.0, 0.0) };
        }
    }
    if !local.loss.is_nan() {
        for ((row, &y), &eta) in
            rows.zip(response).zip(&*eta).filter(|((row, _), _)| model.weight(*row) > 0.0)
        {
            local.loss += model.weight(row) * model.family.loss(y, eta);
        }
    }
    eta.fill(1.0);
    local.mass += simd::dot(curvatures, eta);
}
