//! The propensity score.

use super::fit::Separation;
use super::{Family, Fit, Model};
use crate::matching::Estimand;
use crate::{ordering, parallel, Columns, Result, Row};

pub struct PropensityScore {
    pub fit: Fit,
    /// The linear index of each unit. Equal rows get bit-equal values.
    pub index: Vec<f64>,
    /// Units outside the target group whose arm the covariates predict perfectly. Their score is
    /// all but 0 or 1, which does no harm since no target needs them.
    pub separation: Option<Separation>,
}

impl PropensityScore {
    /// With `order_free`, the order of the rows cannot move the last bit of a score.
    pub fn fit(
        design: &Columns,
        treated: &[bool],
        family: Family,
        estimand: Estimand,
        order_free: bool,
    ) -> Result<Self> {
        let response = parallel::tabulate(treated.len(), |row| f64::from(u8::from(treated[row])));
        let model = Model {
            family,
            design: design.clone(),
            response: &response,
            offset: None,
            weights: None,
        };
        let (fit, escape) = if order_free {
            let rows: Vec<Row> = (0..treated.len() as Row).collect();
            let rows = ordering::canonical(design, treated, &rows);
            model.on_rows(&rows, |sorted| sorted.fit_to_limit())?
        } else {
            model.fit_to_limit()?
        };
        let separation = escape.map(|direction| model.separation(&direction));
        let is_target = |row: &Row| estimand.targets(treated[*row as usize]);
        match separation {
            Some(separation) if separation.rows.iter().any(is_target) => Err(separation.into()),
            _ => Ok(Self { index: model.predictor(&fit.coefficients), fit, separation }),
        }
    }
}
