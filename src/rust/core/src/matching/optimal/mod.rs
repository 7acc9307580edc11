//! Optimal matching: the most pairs, and among those the least total distance.
//!
//! Identical rows are one node with a capacity, so this is a transport problem. [`line`] solves it
//! in one dimension and [`forest`] in any; [`deal`] then turns flows into pairs of rows.

mod agenda;
mod candidates;
mod deal;
mod forest;
mod line;

pub use forest::{solve, Solution};

use super::Pairing;
use crate::neighbors::{Index, Space, Stratum};
use crate::ordering::Priority;
use crate::{parallel, Lists, Result, Row};

/// `amount` pairs between a group of seekers and a point of the index.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flow {
    pub seeker: u32,
    pub point: u32,
    pub amount: u32,
}

/// Groups of identical rows on both sides. Each row can be in as many pairs as its side's quota.
pub struct Problem<'a> {
    pub space: &'a Space<'a>,
    pub seekers: Lists<Row>,
    pub seeker_quota: usize,
    pub index: Index<'a>,
    pub point_quota: usize,
    pub priority: Priority,
}

impl Problem<'_> {
    /// A charge for using a group, which decides between matchings of equal total by priority. It
    /// is too small a part of `step`, a least distance between rows, to decide anything else.
    fn handicap(&self, group: &[Row], step: f64) -> f64 {
        let step = if step.is_finite() { step } else { 0.0 };
        1e-10 * step * self.priority.share(group[0], self.space.units())
    }

    pub fn supply(&self, seeker: usize) -> usize {
        self.seekers[seeker].len() * self.seeker_quota
    }

    pub fn capacity(&self, point: usize) -> usize {
        self.index.points[point].len() * self.point_quota
    }
}

pub(super) fn pair(
    space: &Space,
    stratum: &Stratum,
    ratio: usize,
    priority: Priority,
) -> Result<Pairing> {
    let mut sides = [(&stratum.targets, ratio.min(stratum.pool.len())), (&stratum.pool, 1)];
    // The problem is symmetric, and far easier when the scarcer side seeks.
    let swapped = sides[0].0.len() * sides[0].1 > stratum.pool.len();
    if swapped {
        sides.reverse();
    }
    let [(seekers, seeker_quota), (points, point_quota)] = sides;
    let (index, seekers) =
        parallel::join(|| Index::new(space, points, priority), || space.points(seekers, priority));
    let seekers = index.in_visiting_order(seekers);
    let problem = Problem { space, seekers, seeker_quota, index, point_quota, priority };
    let flows = match space.line() {
        Some(values) => line::solve(&problem, values),
        None => solve(&problem)?.flows,
    };
    Ok(deal::pairs(problem, &flows, swapped))
}
