//! Strata from bins of the covariates, and from subclasses of a score, with MatchIt's conventions.

use std::array::from_fn;

use super::{Estimand, Strata};
use crate::columns::rows_where;
use crate::ordering::{key_value, sort_key};
use crate::sorting::sorted_entries;
use crate::{monitor, parallel, simd, Columns, Error, Result, Row};

/// Values that stay in registers while they meet every cut.
const HELD: usize = 32;

/// Bins are closed on the left, and the outer ones are open-ended. `cuts` ascend.
fn bin(value: f64, cuts: &[f64]) -> usize {
    cuts.partition_point(|&cut| cut <= value)
}

/// Appends the bin of each of the `values` to its number, as a last digit.
#[inline(always)]
fn append_bins(numbers: &mut [f64], values: &[f64], cuts: &[f64]) {
    let base = (cuts.len() + 1) as f64;
    if cuts.len() > 64 {
        let pairs = numbers.iter_mut().zip(values);
        return pairs
            .for_each(|(number, &value)| *number = *number * base + bin(value, cuts) as f64);
    }
    // With few cuts, comparing a vector of values with each beats searching for each value.
    for (numbers, values) in numbers.chunks_mut(HELD).zip(values.chunks(HELD)) {
        let held: [f64; HELD] = match values.try_into() {
            Ok(values) => values,
            Err(_) => from_fn(|at| values[at.min(values.len() - 1)]),
        };
        let bins = cuts.iter().fold([0.0; HELD], |bins, &cut| {
            from_fn(|at| if cut <= held[at] { bins[at] + 1.0 } else { bins[at] })
        });
        numbers.iter_mut().zip(bins).for_each(|(number, bin)| *number = *number * base + bin);
    }
}

/// The units that agree on the `exact` columns, and on the bins of the others.
pub fn coarsened(exact: &Columns, binned: &[(&[f64], &[f64])], treated: &[bool]) -> Strata {
    // Several bins are the digits of one number, as long as a double holds it exactly.
    let mut bins: Vec<Vec<f64>> = Vec::new();
    let mut combinations = f64::INFINITY;
    for (values, cuts) in binned {
        let base = (cuts.len() + 1) as f64;
        if combinations * base > 1e15 {
            bins.push(vec![0.0; values.len()]);
            combinations = 1.0;
        }
        combinations *= base;
        let numbers = bins.last_mut().expect("the first column starts a number");
        parallel::for_chunks(numbers, parallel::GRAIN, |offset, numbers| {
            simd::dispatch(
                #[inline(always)]
                || append_bins(numbers, &values[offset..], cuts),
            );
        });
    }
    let columns = exact.iter().chain(bins.iter().map(Vec::as_slice)).collect();
    Strata::of_identical(&Columns::new(treated.len(), columns), treated)
}

/// The quantiles of the scores of the targets that `count`, as R's `quantile()` has them.
pub fn target_quantiles(
    score: &[f64],
    (treated, estimand): (&[bool], Estimand),
    counts: impl Fn(usize) -> bool + Sync,
    shares: &[f64],
) -> Vec<f64> {
    let is_sought = [false, true].map(|arm| estimand.targets(arm));
    let rows = rows_where(score.len(), |row| is_sought[usize::from(treated[row])] & counts(row));
    let keys = parallel::tabulate(rows.len(), |place| sort_key(score[rows[place] as usize]));
    let sorted = sorted_entries(&keys, &rows);
    let value = |rank: f64| key_value((sorted[rank as usize - 1] >> 64) as u64);
    let quantile = |share: &f64| {
        let rank = 1.0 + (keys.len() - 1) as f64 * share;
        let [low, high] = [rank.floor(), rank.ceil()].map(value);
        if low == high {
            low
        } else {
            (1.0 - rank.fract()) * low + rank.fract() * high
        }
    };
    shares.iter().map(quantile).collect()
}

pub struct Subclasses<'a> {
    pub score: &'a [f64],
    /// The inner ones, ascending.
    pub cuts: &'a [f64],
    pub treated: &'a [bool],
    pub eligible: &'a [bool],
    /// Each subclass gets at least this many of each arm. With 0, one that lacks an arm is dropped.
    pub least: usize,
}

impl Subclasses<'_> {
    pub fn strata(&self) -> Result<Strata> {
        let mut codes = parallel::tabulate(self.score.len(), |_| None);
        parallel::for_chunks(&mut codes, parallel::GRAIN, |first, codes| {
            let mut bins = vec![0.0; codes.len()];
            simd::dispatch(
                #[inline(always)]
                || append_bins(&mut bins, &self.score[first..], self.cuts),
            );
            for ((code, bin), eligible) in codes.iter_mut().zip(bins).zip(&self.eligible[first..]) {
                *code = eligible.then_some(bin as u32);
            }
        });
        // Subclasses that hold nobody do not count.
        let mut counts = vec![[0; 2]; self.cuts.len() + 1];
        for (code, &arm) in codes.iter().zip(self.treated) {
            code.iter().for_each(|&code| counts[code as usize][usize::from(arm)] += 1);
        }
        let kept = rows_where(counts.len(), |code| counts[code] != [0; 2]);
        if kept.len() < counts.len() {
            for code in codes.iter_mut().flatten() {
                *code = kept.partition_point(|other| other < code) as u32;
            }
        }
        for arm in [false, true] {
            let sizes: Vec<usize> =
                kept.iter().map(|&code| counts[code as usize][usize::from(arm)]).collect();
            let units = sizes.iter().sum();
            if units < kept.len() * self.least {
                return Err(Error::TooFewForSubclasses {
                    treated: arm,
                    units,
                    subclasses: kept.len(),
                });
            }
            if sizes.iter().any(|&size| size < self.least) {
                let rows =
                    rows_where(codes.len(), |row| self.eligible[row] && self.treated[row] == arm);
                self.fill(&mut codes, &rows, sizes);
            }
        }
        Ok(match self.least {
            0 => Strata::new(codes, self.treated),
            _ => Strata { of_units: codes, count: kept.len() },
        })
    }

    /// Moves `rows` of one arm between neighbouring subclasses until none has too few.
    fn fill(&self, codes: &mut [Option<u32>], rows: &[Row], mut spare: Vec<usize>) {
        for _ in 0..self.least {
            while let Some(empty) = spare.iter().position(|&units| units == 0) {
                monitor::checkpoint();
                let source = donor(&spare, empty);
                let nearness = |row: &&Row| {
                    self.score[**row as usize] * if source < empty { 1.0 } else { -1.0 }
                };
                let members =
                    rows.iter().filter(|&&row| codes[row as usize] == Some(source as u32));
                let nearest = members
                    .max_by(|a, b| nearness(a).total_cmp(&nearness(b)))
                    .expect("a donor has units");
                codes[*nearest as usize] = Some(empty as u32);
                (spare[empty], spare[source]) = (1, spare[source] - 1);
            }
            spare.iter_mut().for_each(|units| *units -= 1);
        }
    }
}

/// The nearest subclass with a unit, on the side of `empty` where more can be spared nearby.
fn donor(spare: &[usize], empty: usize) -> usize {
    let pull = |(other, &units): (usize, &usize)| {
        if units > 1 {
            (units - 1) as f64 / (other as f64 - empty as f64)
        } else {
            0.0
        }
    };
    let looks_left = empty + 1 == spare.len()
        || (empty > 0 && spare.iter().enumerate().map(pull).sum::<f64>() <= 0.0);
    let found = match looks_left {
        true => (0..empty).rev().find(|&other| spare[other] > 0),
        false => (empty + 1..spare.len()).find(|&other| spare[other] > 0),
    };
    found.expect("there are enough units")
}
