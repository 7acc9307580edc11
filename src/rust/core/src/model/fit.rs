//! Fitting a model, and the influence of each row on its coefficients.

use nalgebra::{DMatrix, DVector};

use super::newton::{evaluate, maximise, maximise_from, Optimum};
use super::{large, well_conditioned, Basis, Family};
use crate::columns::{extent, rows_where, BLOCK};
use crate::{blocked, parallel, Columns, Design, Error, Result, Row};

#[derive(Clone)]
pub struct Model<'a> {
    pub family: Family,
    pub design: Design<'a>,
    pub response: &'a [f64],
    pub offset: Option<&'a [f64]>,
    pub weights: Option<&'a [f64]>,
}

#[derive(Clone, Debug)]
pub struct Fit {
    /// The columns that are not aliased.
    pub kept: Vec<usize>,
    /// One for each column, and 0 for an aliased one.
    pub coefficients: DVector<f64>,
    /// `R` such that `R R'` is the inverse Hessian. Its rows for aliased columns are zero.
    pub root: DMatrix<f64>,
}

/// The rows that a model predicts perfectly, and the columns that do it.
#[derive(Clone, Debug)]
pub struct Separation {
    pub columns: Vec<usize>,
    pub rows: Vec<Row>,
}

impl From<Separation> for Error {
    fn from(Separation { columns, rows }: Separation) -> Self {
        Self::Separation { columns, rows }
    }
}

impl Model<'_> {
    pub fn rows(&self) -> usize {
        self.design.rows()
    }

    #[inline]
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[row])
    }

    /// Calls `task` with the same model on a copy of `rows`.
    pub fn on_rows<T>(&self, rows: &[Row], task: impl FnOnce(Model) -> T) -> T {
        let pick =
            |values: &[f64]| parallel::tabulate(rows.len(), |place| values[rows[place] as usize]);
        let (design, response) = (self.design.gather(rows), pick(self.response));
        let (offset, weights) = (self.offset.map(pick), self.weights.map(pick));
        task(Model {
            family: self.family,
            design: Columns::of(&design).into(),
            response: &response,
            offset: offset.as_deref(),
            weights: weights.as_deref(),
        })
    }

    /// Maximum likelihood, which for [`Family::Gaussian`] is least squares.
    pub fn fit(&self) -> Result<Fit> {
        match self.fit_to_limit()? {
            (fit, None) => Ok(fit),
            (_, Some(direction)) => Err(self.separation(&direction).into()),
        }
    }

    /// Under separation, the fit is taken so far that the other rows are at their limit, and
    /// comes with the direction in which its coefficients escape.
    pub(super) fn fit_to_limit(&self) -> Result<(Fit, Option<DVector<f64>>)> {
        // The same thresholds as `lm` and `glm`.
        let tolerance = if self.family == Family::Gaussian { Basis::TOLERANCE } else { 1e-11 };
        let basis = || Basis::of(&self.design, self.weights, tolerance);
        let (Basis { kept, transform }, Optimum { point, factor, escape }) =
            large::fit(self, &basis).map_or_else(|| self.fit_from_constant(basis()), Ok)?;
        let root = factor.solve_lower_triangular_unchecked(&transform.transpose()).transpose();
        let fit = Fit { kept, coefficients: &transform * point, root };
        if escape.is_none() {
            self.check_range(&fit.coefficients)?;
        }
        Ok((fit, escape.map(|direction| transform * direction)))
    }

    fn fit_from_constant(&self, basis: Basis) -> Result<(Basis, Optimum)> {
        if basis.kept.is_empty() {
            return Err(Error::NoVariation);
        }
        let optimum = maximise(self, &basis.transform, self.constant_start(&basis.transform))?;
        Ok((basis, optimum))
    }

    /// The point of the basis whose predictor is nearest to that of the mean response.
    pub(super) fn constant_start(&self, transform: &DMatrix<f64>) -> DVector<f64> {
        if self.family == Family::Gaussian {
            return DVector::zeros(transform.ncols());
        }
        let offset = |row: usize| self.offset.map_or(0.0, |offset| offset[row]);
        let [mass, response, offsets] = (0..self.rows()).fold([0.0; 3], |sums, row| {
            let weight = self.weight(row);
            [
                sums[0] + weight,
                sums[1] + weight * self.response[row],
                sums[2] + weight * offset(row),
            ]
        });
        let eta = self.family.start(response / mass);
        // Under a log link, a start at or above 0 would have no likelihood.
        let margin = match self.family {
            Family::LogBinomial => extent((0..self.rows()).map(offset)).1,
            _ => offsets / mass,
        };
        let wanted = parallel::tabulate(self.rows(), |row| self.weight(row) * (eta - margin));
        transform.tr_mul(&DVector::from_vec(self.design.cross(&wanted)))
    }

    pub(super) fn separation(&self, direction: &DVector<f64>) -> Separation {
        let moves = self.design.times_vector(direction.as_slice());
        let reach = |column: usize| {
            let (low, high) = extent(self.design.values(column).iter().copied());
            (high - low) * direction[column].abs()
        };
        let reaches: Vec<f64> = (0..direction.len()).map(reach).collect();
        let longest = extent(reaches.iter().copied()).1;
        Separation {
            columns: (0..reaches.len())
                .filter(|&column| reaches[column] > 0.05 * longest)
                .collect(),
            rows: rows_where(self.rows(), |row| self.weight(row) > 0.0 && moves[row].abs() > 0.01),
        }
    }

    /// Maximum likelihood from 0, for a design whose Hessian there would be the identity but for
    /// the weights. It counts as collinear if some direction keeps less than `floor` of that.
    pub(crate) fn refit(&self, floor: f64) -> Result<DVector<f64>> {
        let rank = self.design.width();
        let (identity, start) = (DMatrix::identity(rank, rank), DVector::zeros(rank));
        let local = evaluate(self, &identity, &start, false);
        if well_conditioned(local.hessian.clone(), floor).is_none() {
            return Err(Error::Collinear { columns: Vec::new() });
        }
        let Optimum { point, escape, .. } = maximise_from(self, &identity, start, local)?;
        match escape {
            None => self.check_range(&point).map(|()| point),
            Some(direction) => Err(self.separation(&direction).into()),
        }
    }

    fn check_range(&self, coefficients: &DVector<f64>) -> Result<()> {
        if self.family == Family::LogBinomial {
            let eta = self.predictor(coefficients);
            if (0..self.rows()).any(|row| self.weight(row) > 0.0 && eta[row] > -1e-8) {
                return Err(Error::Boundary);
            }
        }
        Ok(())
    }

    /// The linear predictor, offset included.
    pub fn predictor(&self, coefficients: &DVector<f64>) -> Vec<f64> {
        let mut eta = self.design.times_vector(coefficients.as_slice());
        if let Some(offset) = self.offset {
            crate::simd::add_scaled(&mut eta, 1.0, offset);
        }
        eta
    }

    /// The derivative of each row's log-likelihood, unweighted. In least squares, the residual.
    pub fn scores(&self, fit: &Fit) -> Vec<f64> {
        let mut scores = self.predictor(&fit.coefficients);
        parallel::for_chunks(&mut scores, parallel::GRAIN, |first, scores| {
            for (eta, &y) in scores.iter_mut().zip(&self.response[first..]) {
                *eta = self.family.derivatives(y, *eta).score;
            }
        });
        scores
    }

    /// The derivative of each row's score in its response, in which it is linear.
    pub fn score_slopes(&self, fit: &Fit) -> Vec<f64> {
        let eta = self.predictor(&fit.coefficients);
        let score = |y: f64, row: usize| self.family.derivatives(y, eta[row]).score;
        parallel::tabulate(self.rows(), |row| score(1.0, row) - score(0.0, row))
    }

    /// (inverse Hessian) x (weight) x (regressors) x (score) for each row, with a column for each
    /// coefficient that is not aliased. The rows need not be those of the fit.
    pub fn influence(&self, fit: &Fit, scores: &[f64]) -> DMatrix<f64> {
        let mut values = vec![0.0; self.rows() * fit.kept.len()];
        self.write_influence(fit, scores, &mut values);
        DMatrix::from_vec(self.rows(), fit.kept.len(), values)
    }

    /// [`Model::influence`], one column after another.
    pub fn write_influence(&self, fit: &Fit, scores: &[f64], values: &mut [f64]) {
        // Going through the basis loses half as many digits as forming the inverse Hessian.
        let back = fit.root.select_rows(&fit.kept).transpose();
        let is_wide = blocked::is_wide(self.rows(), back.nrows());
        parallel::fill_rows_of(values, self.rows(), |rows, parts| {
            // A row of weight 0 may lie where the likelihood has no derivative.
            let factor = |row: usize| match self.weight(row) {
                weight if weight > 0.0 => weight * scores[row],
                _ => 0.0,
            };
            let mut buffer = vec![0.0; (fit.root.ncols() + 1) * BLOCK];
            let mut expanded = Vec::new();
            for block in parallel::pieces(rows.clone(), BLOCK) {
                let (count, first) = (block.len(), block.start - rows.start);
                let columns = self.design.block(block.clone(), &mut expanded);
                let (factors, basis) = buffer.split_at_mut(count);
                if is_wide {
                    let solved = columns.copy_of(0..count) * &fit.root * &back;
                    for (part, values) in parts.iter_mut().zip(Columns::of(&solved).iter()) {
                        part[first..][..count].copy_from_slice(values);
                    }
                } else {
                    write_product(&columns, [&fit.root, &back], basis, parts, first);
                }
                factors.iter_mut().zip(block).for_each(|(x, row)| *x = factor(row));
                for part in parts.iter_mut() {
                    part[first..].iter_mut().zip(&*factors).for_each(|(x, by)| *x *= by);
                }
            }
        })
    }
}

/// Writes a few `columns` times `there` times `back` to `parts`, from their row `first`.
fn write_product(
    columns: &Columns,
    [there, back]: [&DMatrix<f64>; 2],
    buffer: &mut [f64],
    parts: &mut [&mut [f64]],
    first: usize,
) {
    let (count, there, back) = (columns.rows(), Columns::of(there), Columns::of(back));
    crate::simd::dispatch(
        #[inline(always)]
        || {
            for (column, axis) in buffer.chunks_exact_mut(count).zip(there.iter()) {
                columns.combine(0..count, axis, column);
            }
            let basis =
                Columns::new(count, buffer.chunks_exact(count).take(there.width()).collect());
            for (part, axis) in parts.iter_mut().zip(back.iter()) {
                basis.combine(0..count, axis, &mut part[first..][..count]);
            }
        },
    );
}
