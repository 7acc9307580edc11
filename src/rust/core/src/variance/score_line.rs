//! The sums of the score correction in one dimension, where every neighbourhood is a run of one
//! arm's sorted values. They equal those that [`super::score_adjustment`] finds by searching.

use std::ops::Range;

use super::local::Sample;
use crate::columns::{mean, rows_where};
use crate::ordering::{by_value, Priority};
use crate::{monitor, parallel, Lists, Row};

/// The points `low..high` of an arm, which hold `units` rows.
#[derive(Clone, Copy)]
struct Window {
    low: u32,
    high: u32,
    units: u32,
}

impl Window {
    fn points(self) -> Range<usize> {
        self.low as usize..self.high as usize
    }
}

/// The distinct values of one arm, ascending, and their rows.
struct Points {
    values: Vec<f64>,
    rows: Lists<Row>,
}

impl Points {
    /// For each of the ascending `places`, the nearest points that hold `wanted` rows, and their
    /// ties.
    fn windows(&self, places: &[f64], wanted: usize, scale: f64) -> Vec<Window> {
        let gap = |place: f64, point: Option<usize>| {
            let value = point.and_then(|point| self.values.get(point));
            value.map_or(f64::INFINITY, |value| scale * (place - value).abs())
        };
        let starts = self.rows.starts();
        let pieces = parallel::map_pieces(places.len(), parallel::GRAIN, |range| {
            let mut above = self.values.partition_point(|&value| value < places[range.start]);
            let window = |&place: &f64| {
                above += self.values[above..].iter().take_while(|&&value| value < place).count();
                let (mut low, mut high, mut last) = (above, above, f64::NEG_INFINITY);
                loop {
                    let (down, up) = (gap(place, low.checked_sub(1)), gap(place, Some(high)));
                    let units = starts[high] - starts[low];
                    if units as usize >= wanted && down.min(up) > last {
                        return Window { low: low as u32, high: high as u32, units };
                    }
                    (low, high) = (low - usize::from(down < up), high + usize::from(down >= up));
                    last = down.min(up);
                }
            };
            places[range].iter().map(window).collect::<Vec<_>>()
        });
        pieces.concat()
    }

    #[inline]
    fn mean_over(&self, window: Window, means: &[f64]) -> f64 {
        let (origin, starts) = (means[window.low as usize], self.rows.starts());
        let shift = |at: usize| f64::from(starts[at + 1] - starts[at]) * (means[at] - origin);
        origin + window.points().map(shift).sum::<f64>() / f64::from(window.units)
    }
}

/// What one point's rows add up to in one arm: their window there, and the two weights of its
/// covariance.
#[derive(Clone, Copy)]
struct Load {
    window: Window,
    weights: [f64; 2],
}

pub(super) struct ScoreLine {
    /// The rows of the controls' points, and then those of the treated.
    pub order: Vec<Row>,
    arms: [Points; 2],
    /// For the points of each arm, in each arm.
    loads: [[Vec<Load>; 2]; 2],
    /// For each point, a window in its own arm with one more row, and the sums of the weights of
    /// the windows that hold it.
    wider: [Vec<Window>; 2],
    totals: [Vec<[f64; 2]>; 2],
    densities: Vec<f64>,
}

impl ScoreLine {
    /// `None` unless the sample is one line on which each arm has over `size` units. The first
    /// weight of a unit's covariance in an arm is `weight`, and the second its density.
    pub fn new(
        sample: &Sample,
        size: usize,
        weight: &(impl Fn(usize, bool) -> f64 + Sync),
        densities: &[f64],
    ) -> Option<Self> {
        let values = sample.space.line().filter(|_| sample.space.strata.is_none())?;
        let rows = [false, true].map(|arm| rows_where(values.len(), |row| sample.is_in(row, arm)));
        if rows.iter().any(|rows| rows.len() <= size) {
            return None;
        }
        let arms = rows.map(|rows| {
            let (values, rows) = by_value(values, &rows, Priority::Position);
            Points { values, rows }
        });
        let scale = sample.space.line_scale();
        let weights = parallel::tabulate(values.len(), |unit| {
            [weight(unit, false), weight(unit, true), densities[unit]]
        });
        let loads = [0, 1].map(|own| {
            let sums = parallel::tabulate(arms[own].rows.len(), |point| {
                let rows = arms[own].rows[point].iter().map(|&row| weights[row as usize]);
                rows.fold([0.0; 3], |sum, more| [0, 1, 2].map(|at| sum[at] + more[at]))
            });
            [0, 1].map(|side| {
                let windows = arms[side].windows(&arms[own].values, size, scale);
                parallel::tabulate(windows.len(), |point| {
                    let (window, sums) = (windows[point], sums[point]);
                    let weights =
                        [sums[side], sums[2]].map(|sum| sum / f64::from(window.units - 1));
                    Load { window, weights }
                })
            })
        });
        let totals = [0, 1].map(|side| {
            let mut totals = vec![[0.0; 2]; arms[side].values.len()];
            for load in loads.iter().flat_map(|loads| &loads[side]) {
                totals[load.window.points()].iter_mut().for_each(|sum| add(sum, load.weights, 1.0));
            }
            totals
        });
        let wider = [0, 1].map(|own| arms[own].windows(&arms[own].values, size + 1, scale));
        let order = [arms[0].rows.items(), arms[1].rows.items()].concat();
        let densities = parallel::tabulate(order.len(), |place| densities[order[place] as usize]);
        Some(Self { order, arms, loads, wider, totals, densities })
    }

    /// For each unit of `order` and each of the two weights, what multiplies its covariates in the
    /// sum of the local covariances with `values`. `along` times its density and local effect is
    /// added.
    pub fn terms(&self, values: &[f64], along: f64) -> [Vec<f64>; 2] {
        let values: Vec<f64> = self.order.iter().map(|&row| values[row as usize]).collect();
        let places = |arm: usize| {
            let first = arm * self.arms[0].rows.items().len();
            let runs = self.arms[arm].rows.starts().windows(2);
            runs.map(move |run| first + run[0] as usize..first + run[1] as usize)
        };
        let means = [0, 1].map(|arm| {
            let of_point = |run: Range<usize>| match run.len() {
                1 => values[run.start],
                _ => mean(values[run].iter().copied()),
            };
            places(arm).map(of_point).collect::<Vec<_>>()
        });
        let mut between = [0, 1].map(|arm| vec![[0.0; 2]; means[arm].len()]);
        for (own, side) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            monitor::checkpoint();
            for load in &self.loads[own][side] {
                let centre = self.arms[side].mean_over(load.window, &means[side]);
                for point in load.window.points() {
                    add(&mut between[side][point], load.weights, means[side][point] - centre);
                }
            }
        }
        let mut terms = [(); 2].map(|()| vec![0.0; values.len()]);
        for (own, other) in [(0, 1), (1, 0)] {
            monitor::checkpoint();
            for (point, run) in places(own).enumerate() {
                let wider = self.wider[own][point];
                let with_self = self.arms[own].mean_over(wider, &means[own]);
                let across =
                    self.arms[other].mean_over(self.loads[own][other][point].window, &means[other]);
                for unit in run {
                    let value = values[unit];
                    let effect =
                        with_self + (with_self - value) / f64::from(wider.units - 1) + across;
                    let mut sums = between[own][point];
                    add(&mut sums, self.totals[own][point], value - means[own][point]);
                    add(&mut sums, [along; 2], self.densities[unit] * effect);
                    (terms[0][unit], terms[1][unit]) = (sums[0], sums[1]);
                }
            }
        }
        terms
    }
}

#[inline(always)]
fn add(sums: &mut [f64; 2], weights: [f64; 2], factor: f64) {
    *sums = [sums[0] + weights[0] * factor, sums[1] + weights[1] * factor];
}
