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

impl MatchedSets {
    /// For each unit, the sum of (matches in the set)^-`power` over the sets that it serves.
    fn uses(&self, power: i32) -> Vec<f64> {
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

    pub fn weights(&self, estimand: Estimand) -> Weights {
        let mut of_units = self.uses(1);
        let mut per_use = [1.0; 2];
        if estimand != Estimand::Ate && !self.is_empty() {
            // The shares add up to the number of sets.
            let used = of_units.iter().filter(|&&share| share > 0.0).count();
            let scale = used as f64 / self.len() as f64;
            per_use[usize::from(estimand == Estimand::Atc)] = scale;
            for weight in &mut of_units {
                // Full sets have weights of exactly 1, though 49 * (1 / 49) is not.
                let scaled = *weight * scale;
                *weight = if (scaled - 1.0).abs() <= 2.0 * f64::EPSILON { 1.0 } else { scaled };
            }
        }
        for &target in &self.targets {
            of_units[target as usize] += 1.0;
        }
        Weights { of_units, per_use }
    }
}
