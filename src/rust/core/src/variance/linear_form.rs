//! The variance under sampling weights, or where sets cross clusters. This package's extension.
//!
//! Part of a match's influence, its local mean, cancels against its target's. With that part moved
//! to the target, each unit has a term of its own, and the terms add up by cluster as in a survey.

use nalgebra::DMatrix;

use super::local::Sample;
use super::outside::Outside;
use super::Clusters;
use crate::columns::mean;
use crate::matching::{weighted_means, MatchedSets, Sampling, Strata};
use crate::model::FittedScore;
use crate::{parallel, Columns, Lists};

pub struct LinearForm<'a> {
    pub sample: &'a Sample<'a>,
    pub sets: &'a MatchedSets,
    pub sampling: Option<Sampling<'a>>,
    /// Strata whose own units serve as neighbours.
    pub strata: Option<&'a Strata>,
    /// For every unit, matched or not. Each arm must span two.
    pub clusters: Clusters<'a>,
    /// The survey stratum of each cluster, from 0. Each has two clusters or more.
    pub survey_strata: &'a [u32],
    /// Whether a survey stratum of G clusters gets the factor G / (G - 1).
    pub is_scaled: bool,
}

impl LinearForm<'_> {
    /// The covariance of an estimator with these influence functions per use, and the one that
    /// allows for the `score`.
    pub fn covariances(
        &self,
        influence: &Columns,
        score: Option<&FittedScore>,
    ) -> (DMatrix<f64>, Option<DMatrix<f64>>) {
        let (sets, uses) = (self.sets, self.sets.shares(self.sampling));
        let seeks: Vec<bool> = uses.iter().map(|&uses| uses > 0.0).collect();
        let outside = Outside::new(self.sample, self.clusters.of_rows, self.strata, &seeks);
        let score = score.map(|score| (score, self.score_factors(score, &outside)));
        let totals = parallel::map(influence.width(), |index| {
            let values = influence.column(index);
            let means = self.local_means(&outside, values);
            let mut terms: Vec<f64> =
                (0..uses.len()).map(|unit| uses[unit] * (values[unit] - means[unit])).collect();
            let through_score = score
                .as_ref()
                .map(|(score, factors)| self.through_score(score, factors, &outside, &terms));
            for (&target, moved) in
                sets.targets.iter().zip(sets.shared_means(&means, self.sampling))
            {
                let target = target as usize;
                terms[target] += Sampling::weight(self.sampling, target) * (values[target] + moved);
            }
            let plain = self.clusters.sums(&terms);
            let corrected = through_score.map(|more| {
                plain.iter().zip(&more).map(|(plain, more)| plain + more).collect::<Vec<_>>()
            });
            (plain, corrected)
        });
        let (plain, corrected): (Vec<_>, Vec<_>) = totals.into_iter().unzip();
        let corrected: Option<Vec<_>> = corrected.into_iter().collect();
        (self.between(&plain), corrected.map(|totals| self.between(&totals)))
    }

    fn local_means(&self, outside: &Outside, values: &[f64]) -> Vec<f64> {
        weighted_means(values, Sampling::for_means(self.sampling), |values| outside.means(values))
    }

    /// The effective number of each unit's neighbours.
    fn local_sizes(&self, outside: &Outside) -> Vec<f64> {
        let mut sizes = outside.sizes(self.sets.units);
        if let Some(weights) = Sampling::for_means(self.sampling) {
            let means = outside.means(weights).into_iter().zip(self.local_means(outside, weights));
            for (size, (plain, weighted)) in sizes.iter_mut().zip(means) {
                *size *= if weighted > 0.0 { plain / weighted } else { 0.0 };
            }
        }
        sizes
    }

    /// For each unit: the factor of its local deviation, and its weighted residual in the score.
    fn score_factors(&self, score: &FittedScore, outside: &Outside) -> Vec<(f64, f64)> {
        let (family, eta, treated) = (score.family, &score.index, self.sample.treated);
        let sizes = self.local_sizes(outside);
        parallel::tabulate(eta.len(), |unit| {
            let chances = [family.mean(-eta[unit]), family.mean(eta[unit])];
            let spread = chances[0] * chances[1];
            let ratio = if spread > 0.0 { family.slope(eta[unit]) / spread } else { 0.0 };
            let signed = if treated[unit] { ratio } else { -ratio };
            let weight = score.weights.map_or(1.0, |weights| weights[unit]);
            let residual = weight * signed * chances[usize::from(!treated[unit])];
            (-signed * sizes[unit] / (1.0 + sizes[unit]), residual)
        })
    }

    /// Each cluster's influence on the estimate through the score's coefficients. The derivative in
    /// those is the sum of the matches' `terms` times their covariates' local deviations. Handing
    /// each term to the neighbours gives the same sum without a local mean of every covariate.
    fn through_score(
        &self,
        score: &FittedScore,
        factors: &[(f64, f64)],
        outside: &Outside,
        terms: &[f64],
    ) -> Vec<f64> {
        let own = |unit: usize| factors[unit].0 * terms[unit];
        let weights = Sampling::for_means(self.sampling);
        let masses = weights.map(|weights| outside.means(weights));
        let mass = |unit: usize| masses.as_ref().map_or(1.0, |masses| masses[unit]);
        let mut loads = outside.handed(terms.len(), |unit| own(unit) / mass(unit));
        for (unit, load) in loads.iter_mut().enumerate() {
            *load = own(unit) - *load * weights.map_or(1.0, |weights| weights[unit]);
        }
        let mut moves = score.times(&score.cross(&Columns::single(&loads)).column(0).into());
        moves.iter_mut().zip(factors).for_each(|(value, factors)| *value *= factors.1);
        self.clusters.sums(&moves)
    }

    /// The covariance of a total, from the clusters' `totals` about their survey strata's means.
    fn between(&self, totals: &[Vec<f64>]) -> DMatrix<f64> {
        let count = self.survey_strata.iter().max().map_or(0, |&last| last as usize + 1);
        let members = Lists::grouped(count, self.survey_strata.iter().copied().zip(0usize..));
        let totals = Columns::new(self.clusters.count, totals.iter().map(Vec::as_slice).collect());
        let deviations = totals.map(self.clusters.count, |totals| {
            let deviations = members.iter().flat_map(|clusters| {
                let size = clusters.len() as f64;
                let scale = if self.is_scaled { (size / (size - 1.0)).sqrt() } else { 1.0 };
                let centre = mean(clusters.iter().map(|&cluster| totals[cluster]));
                clusters.iter().map(move |&cluster| scale * (totals[cluster] - centre))
            });
            deviations.collect()
        });
        Columns::of(&deviations).gram()
    }
}
