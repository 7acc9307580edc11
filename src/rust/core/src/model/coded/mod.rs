//! A propensity score on many indicators and factors, with no dense design matrix.
//!
//! A row lists the indicators that it has. The largest factor takes the place of the constant, and
//! its block of the Hessian is diagonal, so it costs little however many levels it has.

mod hessian;
mod rows;

use nalgebra::{DMatrix, DVector};

use hessian::{Factored, Local};
use rows::Rows;
pub use rows::{CodedDesign, Factor};

use super::fit::Separation;
use super::Family;
use crate::columns::{extent, rows_where};
use crate::simd::{plus_scaled, Lanes};
use crate::{parallel, Columns, Error, Result, Row};

const MAX_ITERATIONS: usize = 100;
/// The score of a unit whose arm is predicted perfectly lies this near to 0 or 1.
const LIMIT: f64 = 1e-13;

/// Variables are numbered as in [`CodedDesign`].
pub struct CodedScore {
    pub index: Vec<f64>,
    /// The variables that have a column which the others determine.
    pub aliased: Vec<usize>,
    pub separation: Option<Separation>,
}

/// Where Newton's method ended.
struct End {
    eta: Vec<f64>,
    kept: Vec<usize>,
    /// The step along which the likelihood rises without end, if there is one.
    escape: Option<DVector<f64>>,
}

impl CodedScore {
    /// As [`super::PropensityScore::fit`].
    pub fn fit(
        design: &CodedDesign,
        treated: &[bool],
        weights: Option<&[f64]>,
        family: Family,
        order_free: bool,
    ) -> Result<Self> {
        let mut rows = Rows::new(design, treated, weights, order_free);
        let counted = rows.weights.clone();
        let mut variables = Vec::new();
        let End { mut eta, kept, .. } = loop {
            variables.extend(rows.drop_one_armed());
            variables.sort_unstable();
            variables.dedup();
            let remains = |arm: bool| (0..rows.len()).any(|row| rows.counts_in(row, arm));
            if !remains(false) || !remains(true) {
                let rows = rows.units(|row| rows.weights[row] < counted[row]);
                return Err(Error::Separation { columns: variables, rows });
            }
            let end = maximise(&rows, family)?;
            let Some(step) = &end.escape else { break end };
            variables.extend(rows.variables_in(step));
            let moves = rows.times(step);
            (0..rows.len())
                .filter(|&row| moves[row].abs() > 0.01)
                .for_each(|row| rows.weights[row] = 0.0);
        };
        let is_separated = |row: usize| rows.weights[row] < counted[row];
        for row in (0..rows.len()).filter(|&row| is_separated(row)) {
            eta[row] = family.index(LIMIT) * if rows.treated[row] { -1.0 } else { 1.0 };
        }
        let separated: Vec<Row> = rows.units(is_separated);
        let mut aliased = rows.variables_without(&kept);
        aliased.retain(|variable| !variables.contains(variable));
        let separation = Separation { columns: variables, rows: separated };
        let separation = Some(separation).filter(|found| !found.rows.is_empty());
        Ok(Self { index: rows.by_unit(eta), aliased, separation })
    }
}

fn maximise(rows: &Rows, family: Family) -> Result<End> {
    let total = |arm: bool| -> f64 {
        (0..rows.len()).filter(|&row| rows.treated[row] == arm).map(|row| rows.weights[row]).sum()
    };
    let mut point = DVector::zeros(rows.width + rows.group_count);
    point
        .rows_mut(rows.width, rows.group_count)
        .fill(family.start(total(true) / (total(true) + total(false))));
    let mut eta = rows.times(&point);
    let mut local = Local::at(rows, family, &eta);
    let (scale, mut kept, mut flat_steps) = (local.mass(), None, 0);
    for _ in 0..MAX_ITERATIONS {
        let factored = Factored::new(&local, kept.as_deref()).ok_or(Error::NoConvergence)?;
        kept = Some(factored.kept.clone());
        let whitened = factored.whiten(&local.gradient);
        let (gain, mut step) = (whitened.norm_squared() / scale, factored.unwhiten(&whitened));
        let moves = rows.times(&step);
        let counted = moves.iter().zip(&rows.weights).filter(|(_, &weight)| weight > 0.0);
        let reach = extent(counted.map(|(step, _)| step.abs())).1;
        flat_steps += usize::from(gain < 1e-11);
        // The error after a step is about its square.
        if reach < 1e-7 || flat_steps == 4 {
            let eta = rows.times(&(point + &step));
            return Ok(End { eta, kept: factored.kept, escape: (reach > 0.1).then_some(step) });
        }
        let (ceiling, mut halvings) = (local.loss * (1.0 + 1e-12), 0..60);
        loop {
            eta = rows.times(&(&point + &step));
            local = Local::at(rows, family, &eta);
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

/// The design of a fitted score in the coordinates in which its information is the identity.
pub struct CodedBasis {
    rows: Rows,
    factored: Factored,
}

impl CodedBasis {
    pub fn new(
        design: &CodedDesign,
        treated: &[bool],
        weights: Option<&[f64]>,
        family: Family,
        index: &[f64],
    ) -> Self {
        let mut rows = Rows::new(design, treated, weights, false);
        let limit = family.index(LIMIT).abs();
        for row in rows_where(index.len(), |row| index[row].abs() == limit) {
            rows.weights[row as usize] = 0.0;
        }
        let factored = Factored::new(&Local::at(&rows, family, index), None);
        Self { factored: factored.expect("aliased columns are passed over"), rows }
    }

    pub fn width(&self) -> usize {
        self.factored.rank()
    }

    pub fn cross(&self, other: &Columns) -> DMatrix<f64> {
        DMatrix::from_columns(&parallel::map(other.width(), |j| self.rows.cross(other.column(j))))
    }

    pub fn numbers(&self) -> Columns<'_> {
        Columns::of(&self.rows.numbers)
    }

    /// Extends the `sums` of the numbers by those of the other columns and the groups.
    pub fn add_coded_sums<const N: usize>(
        &self,
        units: &[Row],
        terms: &[[Lanes; N]],
        sums: &mut Vec<[Lanes; N]>,
    ) {
        let rows = &self.rows;
        sums.resize(rows.width + rows.group_count, [Lanes::default(); N]);
        for (row, terms) in units.iter().map(|&row| row as usize).zip(terms) {
            let ones = rows.ones[row].iter().map(|&column| column as usize);
            for j in ones.chain([rows.width + rows.groups[row] as usize]) {
                sums[j] = std::array::from_fn(|part| plus_scaled(sums[j][part], 1.0, terms[part]));
            }
        }
    }

    pub fn whiten(&self, sums: &DMatrix<f64>) -> DMatrix<f64> {
        let whitened = |j: usize| self.factored.whiten(&sums.column(j).into());
        DMatrix::from_columns(&parallel::map(sums.ncols(), whitened))
    }

    pub fn times(&self, coordinates: &DVector<f64>) -> Vec<f64> {
        self.rows.times(&self.factored.unwhiten(coordinates))
    }
}
