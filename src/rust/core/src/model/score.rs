//! The propensity score.

use nalgebra::{DMatrix, DVector};

use super::coded::CodedBasis;
use super::fit::Separation;
use super::{Basis, CodedDesign, Family, Fit, Model};
use crate::row_wise::RowWise;
use crate::simd::{Lanes, LANES};
use crate::{ordering, parallel, Columns, Result, Row};

pub struct PropensityScore {
    pub fit: Fit,
    /// The linear index of each unit. Equal rows get bit-equal values.
    pub index: Vec<f64>,
    /// Units whose arm the covariates predict perfectly. Their score is all but 0 or 1, and the
    /// others have the score that they would have without them.
    pub separation: Option<Separation>,
}

impl PropensityScore {
    /// With `order_free`, the order of the rows cannot move the last bit of a score. It fails if
    /// a whole arm is predicted perfectly.
    pub fn fit(
        design: &Columns,
        treated: &[bool],
        weights: Option<&[f64]>,
        family: Family,
        order_free: bool,
    ) -> Result<Self> {
        let response = parallel::tabulate(treated.len(), |row| f64::from(u8::from(treated[row])));
        let model = Model {
            family,
            design: design.clone().into(),
            response: &response,
            offset: None,
            weights,
        };
        let (mut fit, escape) = if order_free {
            let rows: Vec<Row> = (0..treated.len() as Row).collect();
            let rows = ordering::canonical(&design.with(weights), treated, &rows);
            model.on_rows(&rows, |sorted| sorted.fit_to_limit())?
        } else {
            model.fit_to_limit()?
        };
        let separation = escape.map(|direction| model.separation(&direction));
        if let Some(separation) = &separation {
            let mut weights = parallel::tabulate(treated.len(), |row| model.weight(row));
            separation.rows.iter().for_each(|&row| weights[row as usize] = 0.0);
            let remains =
                |arm: bool| treated.iter().zip(&weights).any(|(&t, &w)| t == arm && w > 0.0);
            if !remains(false) || !remains(true) {
                return Err(separation.clone().into());
            }
            let rest = Model { weights: Some(&weights), ..model.clone() };
            fit = past_outliers(&rest, &fit, &separation.rows).unwrap_or(fit);
        }
        Ok(Self { index: model.predictor(&fit.coefficients), fit, separation })
    }
}

/// What the variances need of an estimated score: its index, and its design in the coordinates in
/// which the information is the identity.
pub struct FittedScore<'a> {
    pub family: Family,
    pub index: Vec<f64>,
    /// Those of its fit.
    pub weights: Option<&'a [f64]>,
    basis: ScoreBasis<'a>,
}

enum ScoreBasis<'a> {
    /// The design, and the root of its fit.
    Dense(Columns<'a>, DMatrix<f64>),
    Coded(Box<CodedBasis>),
}

impl<'a> FittedScore<'a> {
    pub fn dense(
        family: Family,
        design: Columns<'a>,
        fit: Fit,
        weights: Option<&'a [f64]>,
    ) -> Self {
        let index = design.times_vector(fit.coefficients.as_slice());
        Self { family, index, weights, basis: ScoreBasis::Dense(design, fit.root) }
    }

    pub fn coded(
        family: Family,
        design: &CodedDesign,
        (treated, index): (&[bool], &[f64]),
        weights: Option<&'a [f64]>,
    ) -> Self {
        let basis = Box::new(CodedBasis::new(design, treated, weights, family, index));
        Self { family, index: index.to_vec(), weights, basis: ScoreBasis::Coded(basis) }
    }

    /// The number of its coefficients.
    pub fn width(&self) -> usize {
        match &self.basis {
            ScoreBasis::Dense(_, root) => root.ncols(),
            ScoreBasis::Coded(basis) => basis.width(),
        }
    }

    /// The transposed design times `other`.
    pub fn cross(&self, other: &Columns) -> DMatrix<f64> {
        self.whiten(&match &self.basis {
            ScoreBasis::Dense(design, _) => design.cross(other),
            ScoreBasis::Coded(basis) => basis.cross(other),
        })
    }

    pub(crate) fn rows(&self) -> ScoreRows<'_> {
        let (numbers, coded) = match &self.basis {
            ScoreBasis::Dense(design, _) => (design.clone(), None),
            ScoreBasis::Coded(basis) => (basis.numbers(), Some(&**basis)),
        };
        ScoreRows { numbers: RowWise::of_all(&numbers), width: numbers.width(), coded }
    }

    /// From columns of sums over the covariates as they were given to those in the coordinates.
    pub(crate) fn whiten(&self, sums: &DMatrix<f64>) -> DMatrix<f64> {
        match &self.basis {
            ScoreBasis::Dense(_, root) => root.tr_mul(sums),
            ScoreBasis::Coded(basis) => basis.whiten(sums),
        }
    }

    /// The design times `coordinates`.
    pub fn times(&self, coordinates: &DVector<f64>) -> Vec<f64> {
        match &self.basis {
            ScoreBasis::Dense(design, root) => design.times_vector((root * coordinates).as_slice()),
            ScoreBasis::Coded(basis) => basis.times(coordinates),
        }
    }
}

/// A score's covariates, ready for sums over its rows in any order.
pub(crate) struct ScoreRows<'a> {
    numbers: Vec<RowWise>,
    width: usize,
    coded: Option<&'a CodedBasis>,
}

impl ScoreRows<'_> {
    /// The sums over `units` of their `terms` times their covariates, with a row for each term.
    pub fn sums<const N: usize>(&self, units: &[Row], terms: &[[Lanes; N]]) -> DMatrix<f64> {
        let groups = self.numbers.iter().zip(parallel::pieces(0..self.width, LANES));
        let mut sums: Vec<_> =
            groups.flat_map(|(numbers, group)| numbers.sums(group.len(), units, terms)).collect();
        if let Some(coded) = self.coded {
            coded.add_coded_sums(units, terms, &mut sums);
        }
        DMatrix::from_iterator(N * LANES, sums.len(), sums.into_iter().flatten().flatten())
    }
}

/// A wild value of a covariate stalls Newton's method just as separation does, before the other
/// rows have had their say on its coefficient. They then still determine every coefficient, and
/// their fit is the maximum if it predicts the `outliers` too.
fn past_outliers(rest: &Model, stalled: &Fit, outliers: &[Row]) -> Option<Fit> {
    if Basis::of(&rest.design, rest.weights, Basis::TOLERANCE).kept != stalled.kept {
        return None;
    }
    let fit = rest.fit().ok()?;
    let scores = rest.scores(&fit);
    outliers.iter().all(|&row| scores[row as usize].abs() < 1e-30).then_some(fit)
}
