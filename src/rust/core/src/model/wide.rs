//! The likelihood of a wide, dense design, summed over its own columns with a blocked kernel.
//!
//! No row is carried into the basis: the sums are, once. That costs digits where the columns are
//! nearly collinear, so such sums are given up.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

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
///
/// nalgebra's product is no substitute. Given a transposed view with a side under 6, it writes out
/// of bounds.
pub(super) fn add_lower(sums: &mut DMatrix<f64>, left: &DMatrix<f64>, right: &DMatrix<f64>) {
    let (count, width) = left.shape();
    assert_eq!(right.shape(), left.shape(), "the factors differ in shape");
    assert_eq!(sums.shape(), (width, width), "the sums do not fit the block");
    for panel in parallel::pieces(0..width, PANEL) {
        let [rows, columns] = [left, right].map(|m| m.as_slice()[panel.start * count..].as_ptr());
        let corner = sums.as_mut_slice()[panel.start * (width + 1)..].as_mut_ptr();
        let (rest, down, across) = (width - panel.start, count as isize, width as isize);
        // SAFETY: both factors lie in the last `rest` columns of theirs. The product has the last
        // `rest` rows of the panel's columns of `sums`, which nothing else borrows.
        unsafe {
            #[rustfmt::skip]
            matrixmultiply::dgemm(
                rest, count, panel.len(),
                1.0, rows, down, 1,
                columns, 1, down,
                1.0, corner, 1, across,
            );
        }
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
