//! What estimating the propensity score does to the variance (Abadie and Imbens 2016), with the
//! neighbour counts of Stata's `teffects psmatch`. Taking `d` from the local covariances, and
//! allowing for the noise in `c`, are this package's extensions.

use std::ops::Range;

use nalgebra::DMatrix;

use super::correction::square_root;
use super::local::{local_deviations, Arm, Sample};
use super::score_line::{line_of, ScoreLine, Weights};
use super::Correction;
use crate::matching::{Estimand, MatchedSets};
use crate::model::{Family, FittedScore};
use crate::neighbors::Space;
use crate::ordering::{by_value, Priority};
use crate::{parallel, Columns, Result, Row};

/// The share of the ATE's variance, roughly, from which the noise in `c` is allowed for. Below it
/// the published formula covers well enough.
const HARMFUL_NOISE: f64 = 0.1;

pub struct ScoreAdjustment<'a> {
    /// The units, in the space of the matching.
    pub sample: &'a Sample<'a>,
    pub estimand: Estimand,
    /// The paper's h: the size of a local covariance's neighbourhood, at least 2.
    pub local_size: usize,
    pub score: FittedScore<'a>,
}

/// Stata's source of `d`: each unit's `ratio` nearest of the other arm on the score's covariates.
#[derive(Clone, Copy)]
pub struct CovariateMatches<'a> {
    pub space: &'a Space<'a>,
    pub ratio: usize,
}

impl ScoreAdjustment<'_> {
    /// The correction for an estimator with these influence functions per use, with `d` from the
    /// local covariances. The second one is Stata's, which needs `matches` but for the ATE.
    ///
    /// The paper's outcome is (2 w - 1) T times the influence, and its estimate is then 0. Up to a
    /// sign that the squares remove, the formulas for the ATT and the ATC are the same.
    pub fn corrections(
        &self,
        influence: &Columns,
        matches: Option<CovariateMatches>,
    ) -> Result<(Correction, Option<Correction>)> {
        let Sample { treated, available, .. } = *self.sample;
        let is_ate = self.estimand == Estimand::Ate;
        let sums = Sums {
            sample: self.sample,
            size: self.local_size,
            score: &self.score,
            weights: |eta: f64| self.weights(eta),
            is_ate,
            noise: if is_ate { self.noise_factor() } else { None },
        };
        let local = sums.on_line(influence).map_or_else(|| sums.by_search(influence), Ok)?;
        if is_ate {
            let loss = DMatrix::zeros(0, influence.width());
            return Ok((local.clone(), Some(Correction { loss, ..local })));
        }
        let Some(CovariateMatches { space, ratio }) = matches else { return Ok((local, None)) };
        let alike = Sample { space, treated, available }.neighbors(|_| true, Arm::Other, ratio)?;
        let loss = sums.of_effects(&alike.targets, influence, |values| {
            let across = alike.targets.iter().zip(alike.match_means(values));
            across.map(|(&unit, mean)| values[unit as usize] + mean).collect()
        });
        let searched = Correction { gain: local.gain.clone(), loss };
        Ok((local, Some(searched)))
    }

    /// The covariances' weights have the sign that the influence lacks, and the density is negated
    /// for the ATC.
    #[inline]
    fn weights(&self, eta: f64) -> Weights {
        let (chances, density) = self.score.family.chances(eta);
        let (targeted, sign) = match self.estimand {
            Estimand::Ate => (1.0, 1.0),
            Estimand::Att => (chances[1], 1.0),
            Estimand::Atc => (chances[0], -1.0),
        };
        let weight = |chance: f64| if density > 0.0 { density / chance * targeted } else { 0.0 };
        [-weight(chances[0]), weight(chances[1]), sign * density]
    }

    /// `c` is a sum of each unit's covariates times a term, so its square overstates the gain by
    /// about this factor times the terms' squares. The factor is the mean square of the covariates
    /// given the score, which takes two of their dimensions. For the ATT and the ATC, `d` has much
    /// the same noise, and the two cancel.
    fn noise_factor(&self) -> Option<f64> {
        let (family, eta) = (self.score.family, &self.score.index);
        let information = |unit: usize| {
            let ([no, yes], density) = family.chances(eta[unit]);
            if no * yes > 0.0 {
                density * density / (no * yes)
            } else {
                0.0
            }
        };
        let total = |units: Range<usize>| units.map(information).sum::<f64>();
        let total = parallel::reduce(0..eta.len(), &total, &|left, right| left + right);
        let factor = self.score.width().saturating_sub(2) as f64 / total;
        // A probit's information is about 1.6^2 times a logit's.
        let share = if family == Family::Probit { 2.56 * factor } else { factor };
        (share > HARMFUL_NOISE).then_some(factor)
    }
}

/// The sums over all units that make up the paper's c and d.
struct Sums<'a, W> {
    sample: &'a Sample<'a>,
    size: usize,
    score: &'a FittedScore<'a>,
    weights: W,
    is_ate: bool,
    noise: Option<f64>,
}

impl<W: Fn(f64) -> Weights + Sync> Sums<'_, W> {
    /// The line never holds all units' terms, which the noise needs.
    fn on_line(&self, influence: &Columns) -> Option<Correction> {
        if self.noise.is_some() || line_of(self.sample).is_none() {
            return None;
        }
        let (line, covariates) = parallel::join(
            || ScoreLine::new(self.sample, self.size, &self.score.index, &self.weights),
            || self.score.rows(),
        );
        let along = if self.is_ate { 0.0 } else { 1.0 };
        let [gain, loss] = line?.sums((self.score, &covariates), influence, along);
        Some(Correction {
            gain,
            loss: if self.is_ate { loss.resize_vertically(0, 0.0) } else { loss },
        })
    }

    /// The ATE has no `d`. The noise in `c`, which has these `terms`, takes its place.
    fn of_ate(&self, terms: &DMatrix<f64>) -> Correction {
        let terms = Columns::of(terms);
        let gain = self.score.cross(&terms);
        let Some(factor) = self.noise else {
            return Correction { gain, loss: DMatrix::zeros(0, terms.width()) };
        };
        // Units with one score have the same covariates, and so are one term.
        let everyone: Vec<Row> = (0..terms.rows() as Row).collect();
        let (_, alike) = by_value(&self.score.index, &everyone, Priority::Position);
        let sums = terms.map(alike.len(), |terms| {
            alike.iter().map(|units| units.iter().map(|&unit| terms[unit as usize]).sum()).collect()
        });
        Correction { gain, loss: square_root(&(Columns::of(&sums).gram() * factor)) }
    }

    fn by_search(&self, influence: &Columns) -> Result<Correction> {
        let weight =
            &|unit: usize, arm: bool| (self.weights)(self.score.index[unit])[usize::from(arm)];
        let everyone = |arm: Arm, wanted: usize| self.sample.neighbors(|_| true, arm, wanted);
        let other = everyone(Arm::Other, self.size)?;
        let near = everyone(Arm::Own, self.size)?;
        let terms = |weight: &(dyn Fn(usize, bool) -> f64 + Sync)| {
            let sum = |sets: &MatchedSets, is_own: bool| {
                let weight = |set: usize| {
                    let unit = sets.targets[set] as usize;
                    weight(unit, self.sample.treated[unit] == is_own)
                };
                local_deviations(sets, weight, 1, influence)
            };
            sum(&near, true) + sum(&other, false)
        };
        if self.is_ate {
            return Ok(self.of_ate(&terms(weight)));
        }
        let covariances = |terms: DMatrix<f64>| self.score.cross(&Columns::of(&terms));
        let gain = covariances(terms(weight));
        // Every available unit has a set in each search, so their sets are in the same order.
        let own = everyone(Arm::Own, self.size + 1)?;
        let own_sizes = own.sizes();
        let along_score = self.of_effects(&other.targets, influence, |values| {
            let (with_self, across) = (own.match_means(values), other.match_means(values));
            let effect = |set: usize| {
                let excess = with_self[set] - values[own.targets[set] as usize];
                with_self[set] + excess / (own_sizes[set] - 1) as f64 + across[set]
            };
            (0..own.len()).map(effect).collect()
        });
        // Given the score, the arm is independent of the covariates, so each arm's local
        // covariance shows how the effect varies with them.
        let loss =
            &along_score + covariances(terms(&|unit, _| (self.weights)(self.score.index[unit])[2]));
        Ok(Correction { gain: gain + along_score, loss })
    }

    /// The sum over `units` of the density times the covariates times their `effects`.
    fn of_effects(
        &self,
        units: &[Row],
        influence: &Columns,
        effects: impl Fn(&[f64]) -> Vec<f64> + Sync,
    ) -> DMatrix<f64> {
        let densities =
            parallel::tabulate(influence.rows(), |unit| (self.weights)(self.score.index[unit])[2]);
        let terms = influence.map(densities.len(), |values| {
            let mut terms = vec![0.0; densities.len()];
            for (&unit, effect) in units.iter().zip(effects(values)) {
                terms[unit as usize] = densities[unit as usize] * effect;
            }
            terms
        });
        self.score.cross(&Columns::of(&terms))
    }
}
