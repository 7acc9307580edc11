//! How much each unit counts in the matched sample.

use super::{Estimand, MatchedSets};

/// Abadie and Imbens's counts of use, for each unit.
pub struct Usage {
    /// K: the sum of 1 / (matches in the set) over the sets in which the unit is a match.
    pub shares: Vec<f64>,
    /// K2: the same sum of squares.
    pub squared_shares: Vec<f64>,
}

pub struct Weights {
    /// MatchIt's weight of each unit, which is `per_use` times its uses as target and as match.
    pub of_units: Vec<f64>,
    /// For controls, then for the treated: the factor that rescaled the arm's weights.
    pub per_use: [f64; 2],
}

/// Which weights are rescaled to a mean of 1.
#[derive(Clone, Copy)]
pub enum Scaling<'a> {
    None,
    /// Those of the arm that holds no targets, if there is one.
    Matches,
    /// Those of each arm, as MatchIt has it for strata. This says who is treated.
    Arms(&'a [bool]),
}

impl MatchedSets {
    /// For each unit, the sum of (matches in the set)^-`power` over the sets that it serves.
    pub(crate) fn uses(&self, power: i32) -> Vec<f64> {
        let (sizes, sharing) = (self.list_sizes(), self.list_totals(|_| 1.0));
        let cells = self.cell_totals(|list, _| sharing[list] / (sizes[list] as f64).powi(power));
        self.unit_totals(|cell, _| cells[cell])
    }

    pub fn usage(&self) -> Usage {
        let (shares, squared_shares) = crate::parallel::join(|| self.uses(1), || self.uses(2));
        Usage { shares, squared_shares }
    }

    /// The most sets in which one unit is a match, and the number of units that are in several.
    pub fn reuse(&self) -> (usize, usize) {
        let counts = self.uses(0).into_iter().map(|count| count as usize);
        counts.fold((0, 0), |(most, reused), count| {
            (most.max(count), reused + usize::from(count > 1))
        })
    }

    pub fn weights(&self, estimand: Estimand, scaling: Scaling) -> Weights {
        let mut of_units = self.uses(1);
        let mut per_use = [1.0; 2];
        if estimand != Estimand::Ate && !self.is_empty() && !matches!(scaling, Scaling::None) {
            // The shares add up to the number of sets.
            let used = of_units.iter().filter(|&&share| share > 0.0).count();
            let scale = used as f64 / self.len() as f64;
            per_use[usize::from(estimand == Estimand::Atc)] = scale;
            of_units.iter_mut().for_each(|weight| *weight = rescaled(*weight, scale));
        }
        for &target in &self.targets {
            of_units[target as usize] += 1.0;
        }
        if let (Estimand::Ate, Scaling::Arms(treated)) = (estimand, scaling) {
            // Each arm's weights add up to the number of sets.
            let count = self.targets.iter().filter(|&&target| treated[target as usize]).count();
            per_use =
                [self.len() - count, count].map(|count| count as f64 / self.len().max(1) as f64);
            for (weight, &arm) in of_units.iter_mut().zip(treated) {
                *weight = rescaled(*weight, per_use[usize::from(arm)]);
            }
        }
        Weights { of_units, per_use }
    }
}

/// Full sets have weights of exactly 1, though 49 * (1 / 49) is not.
fn rescaled(weight: f64, scale: f64) -> f64 {
    let scaled = weight * scale;
    if (scaled - 1.0).abs() <= 2.0 * f64::EPSILON {
        1.0
    } else {
        scaled
    }
}
