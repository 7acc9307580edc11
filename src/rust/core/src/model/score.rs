//! The propensity score.

use super::fit::Separation;
use super::{Basis, Family, Fit, Model};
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
        let model =
            Model { family, design: design.clone(), response: &response, offset: None, weights };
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

/// A wild value of a covariate stalls Newton's method just as separation does, before the other
/// rows have had their say on its coefficient. They then still determine every coefficient, and
/// their fit is the maximum if it predicts the `outliers` too.
fn past_outliers(rest: &Model, stalled: &Fit, outliers: &[Row]) -> Option<Fit> {
    if Basis::new(&rest.design, rest.weights, Basis::TOLERANCE).kept != stalled.kept {
        return None;
    }
    let fit = rest.fit().ok()?;
    let scores = rest.scores(&fit);
    outliers.iter().all(|&row| scores[row as usize].abs() < 1e-30).then_some(fit)
}
