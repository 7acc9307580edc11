//! The likelihood of a wide, dense design, summed over its own columns with a blocked kernel.
//!
//! No row is carried into the basis: the sums are, once. That costs digits where the columns are
//! nearly collinear, so such sums are given up.

use std::ops::Range;

use nalgebra::{DMatrix, DMatrixView, DVector, Dyn};

use super::newton::{row_terms, Local};
use super::Model;
use crate::columns::BLOCK;
use crate::monitor::checkpoint;
use crate::{parallel, simd};

const PANEL: usize = 16;
/// The most by which the change of basis may magnify the rounding errors of the Hessian.
const MOST_MAGNIFIED: f64 = 1e5;

/// Smaller designs gain little.
pub(super) fn is_wide(rows: usize, width: usize) -> bool {
    rows >= 16_384 && width >= 16
}

/// Adds `left' right` to the lower triangle of `sums`, and to some entries above it.
pub(super) fn add_lower(sums: &mut DMatrix<f64>, left: &DMatrix<f64>, right: &DMatrix<f64>) {
    let (count, width) = left.shape();
    for panel in parallel::pieces(0..width, PANEL) {
        let (first, rest) = (panel.start, width - panel.start);
        let transposed = DMatrixView::<f64, Dyn, Dyn>::from_slice_with_strides(
            &left.as_slice()[first * count..],
            rest,
            count,
            count,
            1,
        );
        let mut target = sums.view_mut((first, first), (rest, panel.len()));
        target.gemm(1.0, &transposed, &right.columns(first, panel.len()), 1.0);
    }
}

/// As [`super::newton::evaluate`], or `None` if that would be more accurate.
pub(super) fn evaluate(
    model: &Model,
    transform: &DMatrix<f64>,
    point: &DVector<f64>,
    with_loss: bool,
) -> Option<Local> {
    let (width, coefficients) = (model.design.width(), transform * point);
    let leaf = |range: Range<usize>| {
        let mut local = Local::empty(width, with_loss);
        let (mut plain, mut weighted) = (DMatrix::zeros(0, width), DMatrix::zeros(0, width));
        for rows in parallel::pieces(range, BLOCK) {
            checkpoint();
            let count = rows.len();
            if plain.nrows() != count {
                (plain, weighted) = (DMatrix::zeros(count, width), DMatrix::zeros(count, width));
            }
            let mut buffer = vec![0.0; 3 * count];
            simd::dispatch(
                #[inline(always)]
                || {
                    let (eta, rest) = buffer.split_at_mut(count);
                    let (scores, curvatures) = rest.split_at_mut(count);
                    model.design.combine(rows.clone(), coefficients.as_slice(), eta);
                    if let Some(offset) = model.offset {
                        simd::add_scaled(eta, 1.0, &offset[rows.clone()]);
                    }
                    row_terms(model, rows.clone(), eta, scores, curvatures, &mut local);
                    let copies = plain.as_mut_slice().chunks_exact_mut(count);
                    let products = weighted.as_mut_slice().chunks_exact_mut(count);
                    for (j, (copy, products)) in copies.zip(products).enumerate() {
                        copy.copy_from_slice(&model.design.column(j)[rows.clone()]);
                        local.gradient[j] += simd::dot(copy, scores);
                        let factors = copy.iter().zip(&*curvatures);
                        products.iter_mut().zip(factors).for_each(|(xw, (x, w))| *xw = x * w);
                    }
                },
            );
            add_lower(&mut local.hessian, &plain, &weighted);
        }
        local
    };
    let mut local = parallel::reduce(0..model.rows(), &leaf, &Local::plus);
    local.hessian.fill_upper_triangle_with_lower_triangle();
    let reaches = transform.abs().tr_mul(&local.hessian.diagonal().map(f64::sqrt));
    local.hessian = transform.transpose() * &local.hessian * transform;
    local.gradient = transform.tr_mul(&local.gradient);
    let pivots = local.hessian.clone().cholesky()?.l_dirty().diagonal();
    let is_sound = |(reach, pivot): (&f64, &f64)| (reach / pivot).powi(2) < MOST_MAGNIFIED;
    reaches.iter().zip(&pivots).all(is_sound).then_some(local)
}
