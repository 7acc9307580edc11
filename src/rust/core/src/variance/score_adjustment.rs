//! What estimating the propensity score does to the variance (Abadie and Imbens 2016), with the
//! neighbour counts of Stata's `teffects psmatch`.

use nalgebra::DMatrix;

use super::local::{local_covariance, Arm, Sample};
use crate::matching::Estimand;
use crate::model::Family;
use crate::neighbors::Space;
use crate::{parallel, Columns, Result};

pub struct ScoreAdjustment<'a> {
    /// The units, in the space of the matching.
    pub sample: &'a Sample<'a>,
    /// The same units in the space of the score's covariates. The ATE does not use it.
    pub covariates: &'a Space<'a>,
    pub estimand: Estimand,
    pub ratio: usize,
    /// The paper's h: the size of a local covariance's neighbourhood, at least 2.
    pub local_size: usize,
    pub family: Family,
    pub design: Columns<'a>,
    pub coefficients: &'a [f64],
    /// `R` such that `R R'` is the covariance of the score's coefficients.
    pub root: &'a DMatrix<f64>,
}

impl ScoreAdjustment<'_> {
    /// `-c' V c + d' V d`, for an estimator with these influence functions per use.
    ///
    /// The paper's outcome is (2 w - 1) T times the influence, and its estimate is then 0. Up to a
    /// sign that the squares remove, the formulas for the ATT and the ATC are the same.
    pub fn correction(&self, influence: &Columns) -> Result<DMatrix<f64>> {
        let Sample { treated, available, .. } = *self.sample;
        let eta = self.design.times_vector(self.coefficients);
        let density = parallel::tabulate(eta.len(), |unit| self.family.slope(eta[unit]));
        // In this basis V is the identity, and the columns are as well scaled as they can be.
        let basis = self.design.times(self.root);
        let basis = Columns::of(&basis);

        // The weight of the local covariance in `arm`, with the sign that the influence lacks.
        let weight = |unit: usize, arm: bool| {
            let chance = |arm: bool| self.family.mean(if arm { eta[unit] } else { -eta[unit] });
            let targeted = match self.estimand {
                Estimand::Ate => 1.0,
                estimand => chance(estimand == Estimand::Att),
            };
            let weight =
                if density[unit] > 0.0 { density[unit] / chance(arm) * targeted } else { 0.0 };
            if arm {
                weight
            } else {
                -weight
            }
        };
        let everyone = |arm: Arm, wanted: usize| self.sample.neighbors(|_| true, arm, wanted);
        let other = everyone(Arm::Other, self.local_size)?;
        let mut gain = DMatrix::zeros(basis.width(), influence.width());
        for (sets, is_own) in [(&everyone(Arm::Own, self.local_size)?, true), (&other, false)] {
            let weight = |set: usize| {
                let unit = sets.targets[set] as usize;
                weight(unit, treated[unit] == is_own)
            };
            gain += local_covariance(sets, weight, 1, &basis, influence);
        }
        if self.estimand == Estimand::Ate {
            return Ok(-gain.tr_mul(&gain));
        }

        // Every available unit has a set in each search, so their sets are in the same order.
        let weighted_sum = |effect: &(dyn Fn(&[f64]) -> Vec<f64> + Sync)| {
            let terms = influence.map(eta.len(), |values| {
                let mut terms = vec![0.0; eta.len()];
                for (&unit, effect) in other.targets.iter().zip(effect(values)) {
                    terms[unit as usize] = density[unit as usize] * effect;
                }
                terms
            });
            basis.cross(&Columns::of(&terms))
                * if self.estimand == Estimand::Att { 1.0 } else { -1.0 }
        };
        let own = everyone(Arm::Own, self.local_size + 1)?;
        let own_sizes = own.sizes();
        gain += weighted_sum(&|values| {
            let (with_self, across) = (own.match_means(values), other.match_means(values));
            let effect = |set: usize| {
                let excess = with_self[set] - values[own.targets[set] as usize];
                with_self[set] + excess / (own_sizes[set] - 1) as f64 + across[set]
            };
            (0..own.len()).map(effect).collect()
        });
        let by_covariates = Sample { space: self.covariates, treated, available };
        let alike = by_covariates.neighbors(|_| true, Arm::Other, self.ratio)?;
        let loss = weighted_sum(&|values| {
            let across = alike.targets.iter().zip(alike.match_means(values));
            across.map(|(&unit, mean)| values[unit as usize] + mean).collect()
        });
        Ok(loss.tr_mul(&loss) - gain.tr_mul(&gain))
    }
}

/// `covariance + correction`, unless that is not positive semi-definite.
pub fn corrected(covariance: &DMatrix<f64>, correction: &DMatrix<f64>) -> Option<DMatrix<f64>> {
    let sum = covariance + correction;
    if sum.iter().any(|value| !value.is_finite()) || sum.diagonal().min() < 0.0 {
        return None;
    }
    let scale =
        sum.diagonal().map(|variance| if variance > 0.0 { variance.sqrt().recip() } else { 0.0 });
    let correlations = sum.component_mul(&(&scale * scale.transpose()));
    (correlations.symmetric_eigenvalues().min() > -1e-9).then_some(sum)
}
