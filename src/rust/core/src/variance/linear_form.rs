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
use crate::model::Family;
use crate::{parallel, Columns, Lists};

/// An estimated score.
pub struct FittedScore<'a> {
    pub family: Family,
    pub design: Columns<'a>,
    pub coefficients: &'a [f64],
    /// `R` such that `R R'` is the inverse of the information.
    pub root: &'a DMatrix<f64>,
    /// Those of its fit. Only [`LinearForm`] can allow for them.
    pub weights: Option<&'a [f64]>,
}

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
        let score = score.map(|score| self.score_terms(score, &outside));
        let totals = parallel::map(influence.width(), |index| {
            let values = influence.column(index);
            let means = self.local_means(&outside, values);
            let mut terms: Vec<f64> =
                (0..uses.len()).map(|unit| uses[unit] * (values[unit] - means[unit])).collect();
            let through_score = score.as_ref().map(|(slopes, totals)| {
                totals * Columns::of(slopes).cross(&Columns::single(&terms))
            });
            for (&target, moved) in
                sets.targets.iter().zip(sets.shared_means(&means, self.sampling))
            {
                let target = target as usize;
                terms[target] += Sampling::weight(self.sampling, target) * (values[target] + moved);
            }
            let plain = self.clusters.sums(&terms);
            let corrected = through_score.map(|more| {
                plain.iter().zip(more.iter()).map(|(plain, more)| plain + more).collect::<Vec<_>>()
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

    /// What turns the matches' terms into the estimate's derivative in the score's coefficients,
    /// and each cluster's influence on those coefficients.
    fn score_terms(&self, score: &FittedScore, outside: &Outside) -> (DMatrix<f64>, DMatrix<f64>) {
        let (family, treated) = (score.family, self.sample.treated);
        let eta = score.design.times_vector(score.coefficients);
        let sizes = self.local_sizes(outside);
        // For each unit: the factor of its local deviation, and its weighted residual.
        let factors = parallel::tabulate(eta.len(), |unit| {
            let chances = [family.mean(-eta[unit]), family.mean(eta[unit])];
            let spread = chances[0] * chances[1];
            let ratio = if spread > 0.0 { family.slope(eta[unit]) / spread } else { 0.0 };
            let signed = if treated[unit] { ratio } else { -ratio };
            let weight = score.weights.map_or(1.0, |weights| weights[unit]);
            let residual = weight * signed * chances[usize::from(!treated[unit])];
            (-signed * sizes[unit] / (1.0 + sizes[unit]), residual)
        });
        let basis = score.design.times(score.root);
        let basis = Columns::of(&basis);
        let slopes = basis.map(eta.len(), |values| {
            let deviations =
                self.local_means(outside, values).into_iter().zip(values).zip(&factors);
            deviations.map(|((mean, value), factors)| factors.0 * (value - mean)).collect()
        });
        let totals = basis.map(self.clusters.count, |values| {
            let terms = values.iter().zip(&factors).map(|(value, factors)| value * factors.1);
            self.clusters.sums(&terms.collect::<Vec<_>>())
        });
        (slopes, totals)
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
