//! The Cox model: its fit, each row's influence, and whether the hazards are proportional.

use nalgebra::{DMatrix, DVector};

use super::partial::{steps, Partial, Step};
use super::risk_sets::{FollowUp, RiskSets};
use crate::columns::{extent, rows_where};
use crate::model::{Basis, Fit};
use crate::ordering::{by_value, Priority};
use crate::{parallel, Columns, Error, Result};

const MAX_ITERATIONS: usize = 100;

pub struct Cox<'a> {
    risk: RiskSets,
    /// Without a constant.
    design: Columns<'a>,
    offset: Option<&'a [f64]>,
    is_efron: bool,
}

/// How each log hazard ratio changes from the first event to the last, after one Newton step.
pub struct Trends {
    /// Per standard deviation of the column.
    pub changes: Vec<f64>,
    /// The weighted influence of each row on the scores of those changes. It sums to the scores.
    pub influence: DMatrix<f64>,
}

/// The direction in which the likelihood rises without end, if that is why it has no maximum.
type Escape = Option<DVector<f64>>;

/// The likelihood near one point.
struct Local {
    log_likelihood: f64,
    gradient: DVector<f64>,
    information: DMatrix<f64>,
    moments: DMatrix<f64>,
}

impl<'a> Cox<'a> {
    pub fn new(
        follow_up: FollowUp,
        design: Columns<'a>,
        offset: Option<&'a [f64]>,
        is_efron: bool,
    ) -> Self {
        Self { risk: RiskSets::new(follow_up), design, offset, is_efron }
    }

    fn width(&self) -> usize {
        self.design.width()
    }

    fn predictor(&self, columns: &Columns, coefficients: &DVector<f64>) -> Vec<f64> {
        let mut eta = columns.times_vector(coefficients.as_slice());
        crate::simd::add_scaled(&mut eta, 1.0, self.offset.unwrap_or_default());
        eta
    }

    fn local(
        &self,
        basis: &Columns,
        point: &DVector<f64>,
        steps: &[Step],
        weights: &[f64],
    ) -> Local {
        let partial = Partial::new(&self.risk, steps, weights, &self.predictor(basis, point));
        let (means, expected) =
            parallel::join(|| partial.means(basis), || partial.expected(|_| 1.0));
        let (information, moments) =
            partial.information((basis, &Columns::of(&means)), &expected, |_| 1.0);
        let gradient = partial.gradient(basis, &expected);
        Local { log_likelihood: partial.log_likelihood, gradient, information, moments }
    }

    /// A column is aliased if the earlier ones determine it within every risk set.
    pub fn fit(&self, weights: &[f64]) -> Result<Fit> {
        let steps = steps(&self.risk, weights, self.is_efron);
        let ones = vec![1.0; weights.len()];
        let mut kept: Vec<usize> = (0..self.width()).collect();
        loop {
            let columns = Columns::single(&ones).with(self.design.select(&kept).iter());
            let found = Basis::new(&columns, Some(weights), Basis::TOLERANCE);
            if found.kept.len() < 2 {
                return Err(Error::NoVariation);
            }
            let transform = found.transform.remove_column(0);
            let basis = columns.times(&transform);
            let basis = Columns::of(&basis);
            let mut spread = DMatrix::zeros(self.width(), basis.width());
            for (row, &column) in kept.iter().enumerate() {
                spread.set_row(column, &transform.row(row + 1));
            }
            kept = found.kept[1..].iter().map(|&place| kept[place - 1]).collect();
            let start = self.local(&basis, &DVector::zeros(kept.len()), &steps, weights);
            if let Some(place) = first_aliased(&start) {
                kept.remove(place);
                continue;
            }
            let (point, factor) =
                self.maximise(&basis, start, &steps, weights).map_err(|escape| {
                    escape.map_or(Error::NoConvergence, |step| {
                        self.separation(&spread * step, weights)
                    })
                })?;
            let root = factor.solve_lower_triangular_unchecked(&spread.transpose()).transpose();
            return Ok(Fit { kept, coefficients: spread * point, root });
        }
    }

    /// The coefficients under these `weights`, with NaN for those that have no estimate.
    pub fn coefficients_under(&self, weights: &[f64]) -> Vec<f64> {
        let mut coefficients = vec![f64::NAN; self.width()];
        if let Ok(fit) = self.fit(weights) {
            fit.kept.iter().for_each(|&column| coefficients[column] = fit.coefficients[column]);
        }
        coefficients
    }

    /// The maximum and the Cholesky factor there. Where the likelihood rises without end, the gain
    /// vanishes while the steps keep their length, and the error is that step.
    fn maximise(
        &self,
        basis: &Columns,
        mut local: Local,
        steps: &[Step],
        weights: &[f64],
    ) -> std::result::Result<(DVector<f64>, DMatrix<f64>), Escape> {
        let mass: f64 = steps.iter().map(|step| step.mass).sum();
        let (mut point, mut escape, mut flat_steps) = (DVector::zeros(basis.width()), None, 0);
        for _ in 0..MAX_ITERATIONS {
            let Some(cholesky) = local.information.clone().cholesky() else { break };
            let mut step = cholesky.solve(&local.gradient);
            let gain = step.dot(&local.gradient) / mass;
            let moves = basis.times_vector(step.as_slice()).into_iter().zip(weights);
            let reach = extent(moves.filter(|(_, &weight)| weight > 0.0).map(|(x, _)| x.abs())).1;
            flat_steps += usize::from(gain < 1e-10);
            if reach < 1e-9 || (flat_steps >= 3 && reach < 0.01) {
                return Ok((point + step, cholesky.unpack()));
            }
            escape = (reach > 0.1).then(|| step.clone());
            if flat_steps == 5 || !gain.is_finite() {
                break;
            }
            let floor = local.log_likelihood - 1e-11 * local.log_likelihood.abs().max(mass);
            let mut halvings = 0..30;
            loop {
                local = self.local(basis, &(&point + &step), steps, weights);
                if local.log_likelihood >= floor && local.log_likelihood.is_finite() {
                    break;
                }
                halvings.next().ok_or_else(|| escape.clone())?;
                step /= 2.0;
            }
            point += step;
        }
        Err(escape)
    }

    /// If every event is at the top of `direction`, the rows below are those whose hazard goes to
    /// 0.
    fn separation(&self, direction: DVector<f64>, weights: &[f64]) -> Error {
        let moves = self.design.times_vector(direction.as_slice());
        let counted = rows_where(moves.len(), |row| weights[row] > 0.0);
        let span = |values: &[f64]| extent(counted.iter().map(|&row| values[row as usize]));
        let top = span(&moves).1;
        let mut rows = rows_where(moves.len(), |row| weights[row] > 0.0 && moves[row] < top - 0.01);
        if rows.iter().any(|&row| self.risk.event_slots[row as usize] > 0) {
            rows.clear();
        }
        let reach = |(values, step): (&[f64], &f64)| (span(values).1 - span(values).0) * step.abs();
        let reaches: Vec<f64> = self.design.iter().zip(&direction).map(reach).collect();
        let longest = extent(reaches.iter().copied()).1;
        let columns = (0..reaches.len()).filter(|&j| reaches[j] > 0.05 * longest).collect();
        Error::Separation { columns, rows }
    }

    fn at<T>(&self, fit: &Fit, weights: &[f64], task: impl FnOnce(&Partial) -> T) -> T {
        let steps = steps(&self.risk, weights, self.is_efron);
        let eta = self.predictor(&self.design, &fit.coefficients);
        task(&Partial::new(&self.risk, &steps, weights, &eta))
    }

    /// The number of events that each row is expected to have.
    pub fn expected(&self, fit: &Fit, weights: &[f64]) -> Vec<f64> {
        self.at(fit, weights, |partial| partial.expected(|_| 1.0))
    }

    /// The kept columns, less their weighted means.
    fn centred(&self, fit: &Fit, weights: &[f64]) -> DMatrix<f64> {
        let total: f64 = weights.iter().sum();
        self.design.select(&fit.kept).map(weights.len(), |values| {
            let centre = crate::simd::dot(values, weights) / total;
            values.iter().map(|value| value - centre).collect()
        })
    }

    /// Each row's influence times its scale, with a column for each coefficient that is kept.
    pub fn influence(&self, fit: &Fit, weights: &[f64], scales: &[f64]) -> DMatrix<f64> {
        let (centred, root) = (self.centred(fit, weights), fit.root.select_rows(&fit.kept));
        let columns = Columns::of(&centred);
        let residuals = self.at(fit, weights, |partial| {
            partial.residuals((&columns, &Columns::of(&partial.means(&columns))), |_| 1.0)
        });
        let basis = Columns::of(&residuals).times(&root);
        scaled(Columns::of(&basis).times(&root.transpose()), scales)
    }

    /// The scores of each column times the rank of the event, as in Grambsch and Therneau (1994).
    /// `influence` is that on the coefficients, times the weights.
    pub fn trends(&self, fit: &Fit, weights: &[f64], influence: &Columns) -> Trends {
        let centred = self.centred(fit, weights);
        let columns = Columns::of(&centred);
        let (residuals, mixed, squares) = self.at(fit, weights, |partial| {
            let (ranks, means) = (self.ranks(partial.steps), partial.means(&columns));
            let both = (&columns, &Columns::of(&means));
            let information = |power: i32| {
                let factor = |step: usize| ranks[step].powi(power);
                partial.information(both, &partial.expected(factor), factor).0
            };
            (partial.residuals(both, |step| ranks[step]), information(1), information(2))
        });
        let influence = scaled(residuals, weights) - influence.times(&mixed);
        let variances = columns.weighted_gram(|row| weights[row]) / weights.iter().sum::<f64>();
        let change =
            |j: usize| influence.column(j).sum() / squares[(j, j)] * variances[(j, j)].sqrt();
        Trends { changes: (0..columns.width()).map(change).collect(), influence }
    }

    /// For each step, the share of the events' weight that comes before its time, less a half.
    fn ranks(&self, steps: &[Step]) -> Vec<f64> {
        let times: Vec<f64> =
            steps.iter().map(|step| self.risk.times[step.slot as usize]).collect();
        let all: Vec<u32> = (0..steps.len() as u32).collect();
        let total: f64 = steps.iter().map(|step| step.mass).sum();
        let (mut ranks, mut before) = (vec![0.0; steps.len()], 0.0);
        for run in by_value(&times, &all, Priority::Position).1.iter() {
            let mass: f64 = run.iter().map(|&step| steps[step as usize].mass).sum();
            run.iter().for_each(|&step| ranks[step as usize] = (before + mass / 2.0) / total - 0.5);
            before += mass;
        }
        ranks
    }
}

fn scaled(mut matrix: DMatrix<f64>, scales: &[f64]) -> DMatrix<f64> {
    parallel::for_chunks(matrix.as_mut_slice(), scales.len(), |_, column| {
        for (value, &scale) in column.iter_mut().zip(scales) {
            *value = if scale > 0.0 { *value * scale } else { 0.0 };
        }
    });
    matrix
}

/// The first column of which the information keeps next to nothing, given the earlier ones.
fn first_aliased(local: &Local) -> Option<usize> {
    let mut rest = local.information.clone();
    let size = extent(local.moments.diagonal().iter().copied()).1;
    (0..rest.nrows()).find(|&j| {
        let pivot = rest.column(j).clone_owned();
        let is_aliased = pivot[j] <= 1e-10 * size;
        rest.ger(if is_aliased { 0.0 } else { -pivot[j].recip() }, &pivot, &pivot, 1.0);
        is_aliased
    })
}
