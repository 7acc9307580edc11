//! What estimating the propensity score does to the variance (Abadie and Imbens 2016), with the
//! neighbour counts of Stata's `teffects psmatch`. Taking `d` from the local covariances is this
//! package's extension.

use nalgebra::DMatrix;

use super::local::{local_covariance, Arm, Sample};
use super::Correction;
use crate::matching::{Estimand, MatchedSets};
use crate::model::Family;
use crate::neighbors::Space;
use crate::{parallel, Columns, Result};

pub struct ScoreAdjustment<'a> {
    /// The units, in the space of the matching.
    pub sample: &'a Sample<'a>,
    pub estimand: Estimand,
    /// The paper's h: the size of a local covariance's neighbourhood, at least 2.
    pub local_size: usize,
    pub family: Family,
    pub design: Columns<'a>,
    pub coefficients: &'a [f64],
    /// `R` such that `R R'` is the covariance of the score's coefficients.
    pub root: &'a DMatrix<f64>,
}

/// Stata's source of `d`: each unit's `ratio` nearest of the other arm on the score's covariates.
#[derive(Clone, Copy)]
pub struct CovariateMatches<'a> {
    pub space: &'a Space<'a>,
    pub ratio: usize,
}

impl ScoreAdjustment<'_> {
    /// The correction for an estimator with these influence functions per use, with `d` from the
    /// local covariances. With `matches` there is a second one, with `d` from those.
    ///
    /// The paper's outcome is (2 w - 1) T times the influence, and its estimate is then 0. Up to a
    /// sign that the squares remove, the formulas for the ATT and the ATC are the same.
    pub fn corrections(
        &self,
        influence: &Columns,
        matches: Option<CovariateMatches>,
    ) -> Result<(Correction, Option<Correction>)> {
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
        let near = everyone(Arm::Own, self.local_size)?;
        let covariances = |weight: &(dyn Fn(usize, bool) -> f64 + Sync)| {
            let sum = |sets: &MatchedSets, is_own: bool| {
                let weight = |set: usize| {
                    let unit = sets.targets[set] as usize;
                    weight(unit, treated[unit] == is_own)
                };
                local_covariance(sets, weight, 1, &basis, influence)
            };
            sum(&near, true) + sum(&other, false)
        };
        let mut gain = covariances(&weight);
        if self.estimand == Estimand::Ate {
            let correction = Correction { loss: DMatrix::zeros(0, gain.ncols()), gain };
            return Ok((correction.clone(), matches.map(|_| correction)));
        }
        let sign = if self.estimand == Estimand::Att { 1.0 } else { -1.0 };

        // Every available unit has a set in each search, so their sets are in the same order.
        let weighted_sum = |effect: &(dyn Fn(&[f64]) -> Vec<f64> + Sync)| {
            let terms = influence.map(eta.len(), |values| {
                let mut terms = vec![0.0; eta.len()];
                for (&unit, effect) in other.targets.iter().zip(effect(values)) {
                    terms[unit as usize] = density[unit as usize] * effect;
                }
                terms
            });
            basis.cross(&Columns::of(&terms)) * sign
        };
        let own = everyone(Arm::Own, self.local_size + 1)?;
        let own_sizes = own.sizes();
        let along_score = weighted_sum(&|values| {
            let (with_self, across) = (own.match_means(values), other.match_means(values));
            let effect = |set: usize| {
                let excess = with_self[set] - values[own.targets[set] as usize];
                with_self[set] + excess / (own_sizes[set] - 1) as f64 + across[set]
            };
            (0..own.len()).map(effect).collect()
        });
        gain += &along_score;
        // Given the score, the arm is independent of the covariates, so each arm's local
        // covariance shows how the effect varies with them.
        let loss = along_score + covariances(&|unit, _| sign * density[unit]);
        let local = Correction { gain: gain.clone(), loss };
        let Some(CovariateMatches { space, ratio }) = matches else { return Ok((local, None)) };
        let alike = Sample { space, treated, available }.neighbors(|_| true, Arm::Other, ratio)?;
        let loss = weighted_sum(&|values| {
            let across = alike.targets.iter().zip(alike.match_means(values));
            across.map(|(&unit, mean)| values[unit as usize] + mean).collect()
        });
        Ok((local, Some(Correction { gain, loss })))
    }
}
