//! Neighbourhoods in a unit's own or the other arm, and covariances within them.

use nalgebra::DMatrix;

use crate::columns::rows_where;
use crate::matching::{neighborhoods, MatchedSets, Ties};
use crate::neighbors::Space;
use crate::{Columns, Error, Result, Row};

/// The units that can serve as neighbours, and the space in which they do.
pub struct Sample<'a> {
    pub space: &'a Space<'a>,
    pub treated: &'a [bool],
    pub available: &'a [bool],
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Arm {
    /// The unit itself is then among its neighbours.
    Own,
    Other,
}

impl Sample<'_> {
    /// For each available unit that `seeks`, the `wanted` nearest of an arm, with ties kept.
    pub(super) fn neighbors(
        &self,
        seeks: impl Fn(usize) -> bool,
        arm: Arm,
        wanted: usize,
    ) -> Result<MatchedSets> {
        let units = self.space.units();
        let in_arm =
            |row: usize, treated: bool| self.available[row] && self.treated[row] == treated;
        let seekers = [false, true]
            .map(|treated| rows_where(units, |row| in_arm(row, treated) && seeks(row)));
        let pools = [false, true]
            .map(|treated| rows_where(units, |row| in_arm(row, treated == (arm == Arm::Own))));
        let searches = [0, 1].map(|side| (&seekers[side][..], &pools[side][..]));
        let sets = neighborhoods(self.space, &searches, wanted, Ties::All).sets;

        let itself = usize::from(arm == Arm::Own);
        let too_few =
            |row: Row, found: usize| Error::TooFewNeighbors { row, found, wanted: wanted - itself };
        if let Some((&row, size)) =
            sets.targets.iter().zip(sets.sizes()).find(|(_, size)| *size < wanted)
        {
            return Err(too_few(row, size - itself));
        }
        if sets.len() < seekers[0].len() + seekers[1].len() {
            let lonely =
                seekers.iter().flatten().find(|row| sets.targets.binary_search(row).is_err());
            return Err(too_few(*lonely.expect("a seeker is missing"), 0));
        }
        Ok(sets)
    }
}

/// The sum over sets of `weight(set)` times the covariance of `left` and `right` among the set's
/// matches, with divisor (matches - `lost`). Units in no set must be finite in `left`.
pub(super) fn local_covariance(
    sets: &MatchedSets,
    weight: impl Fn(usize) -> f64,
    lost: usize,
    left: &Columns,
    right: &Columns,
) -> DMatrix<f64> {
    let mut weights = sets.list_totals(weight);
    for (weight, size) in weights.iter_mut().zip(sets.list_sizes()) {
        *weight /= (size - lost) as f64;
    }
    // The sum is left' g, where g adds up each unit's weighted deviations from its lists' means.
    // Passing through the cells keeps the work linear however many units tie.
    let cell_weights = sets.cell_totals(|list, _| weights[list]);
    let deviations = right.map(sets.units, |values| {
        let (cells, lists) = sets.cell_and_list_means(values);
        let between = sets.cell_totals(|list, cell| weights[list] * (cells[cell] - lists[list]));
        sets.unit_totals(|cell, unit| {
            cell_weights[cell] * (values[unit] - cells[cell]) + between[cell]
        })
    });
    left.cross(&Columns::of(&deviations))
}
