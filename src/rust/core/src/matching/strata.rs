//! Strata: sets in which every target is matched to the whole other arm. Pairs are never stored.

use super::{Estimand, MatchedSets};
use crate::columns::rows_where;
use crate::ordering::row_groups;
use crate::{parallel, Columns, Lists, Row};

/// Every stratum holds both arms.
#[derive(Clone, Debug, PartialEq)]
pub struct Strata {
    /// From 0, for each unit that is in one.
    pub of_units: Vec<Option<u32>>,
    pub count: usize,
}

impl Strata {
    /// The groups of `codes` that hold both arms, in their order.
    pub fn new(mut codes: Vec<Option<u32>>, treated: &[bool]) -> Self {
        // Slot 0 takes the units with no code, which leaves no branch to predict.
        let slot = |code: &Option<u32>| code.map_or(0, |code| code as usize + 1);
        let mut arms = vec![[false; 2]; codes.iter().map(slot).max().unwrap_or(0) + 1];
        for (code, &arm) in codes.iter().zip(treated) {
            arms[slot(code)][usize::from(arm)] = true;
        }
        arms[0] = [false; 2];
        let mut count = 0;
        let mut number = |arms: [bool; 2]| {
            count += u32::from(arms == [true; 2]);
            (arms == [true; 2]).then(|| count - 1)
        };
        let numbers: Vec<Option<u32>> = arms.into_iter().map(&mut number).collect();
        codes.iter_mut().for_each(|code| *code = numbers[slot(code)]);
        Self { of_units: codes, count: count as usize }
    }

    /// The groups of identical rows. As in MatchIt, they are numbered by their first appearance in
    /// the arm of the first row.
    pub fn of_identical(columns: &Columns, treated: &[bool]) -> Self {
        let mut rows = rows_where(treated.len(), |row| treated[row] == treated[0]);
        rows.extend(rows_where(treated.len(), |row| treated[row] != treated[0]));
        let mut codes = vec![None; treated.len()];
        for (&row, group) in rows.iter().zip(row_groups(columns, &rows).0) {
            codes[row as usize] = Some(group);
        }
        Self::new(codes, treated)
    }

    /// The rows of each arm of each stratum. Cell `2 s` has the controls of `s`, and the next its
    /// treated.
    pub fn cells(&self, treated: &[bool]) -> Lists<Row> {
        let cell = |(row, stratum): (usize, &Option<u32>)| {
            Some((2 * (*stratum)? + u32::from(treated[row]), row as Row))
        };
        Lists::grouped(2 * self.count, self.of_units.iter().enumerate().filter_map(cell))
    }

    /// One set for each target. The targets of one cell share a list, which holds the other cell.
    pub fn sets(&self, treated: &[bool], estimand: Estimand) -> MatchedSets {
        let is_sought = [false, true].map(|arm| estimand.targets(arm));
        let is_target =
            |row: usize| self.of_units[row].is_some() & is_sought[usize::from(treated[row])];
        let stratum = |row: Row| self.of_units[row as usize].expect("a target has a stratum");
        let ((targets, list_of), cells) = parallel::join(
            || {
                let targets = rows_where(treated.len(), is_target);
                let list = |&row: &Row| match estimand {
                    Estimand::Ate => 2 * stratum(row) + u32::from(!treated[row as usize]),
                    _ => stratum(row),
                };
                let list_of = targets.iter().map(list).collect();
                (targets, list_of)
            },
            || {
                if estimand == Estimand::Ate {
                    return self.cells(treated);
                }
                let is_match = |row: usize| self.of_units[row].is_some() & !is_target(row);
                let matches = rows_where(treated.len(), is_match);
                Lists::grouped(self.count, matches.iter().map(|&row| (stratum(row), row)))
            },
        );
        let lists = Lists::singletons((0..cells.len() as u32).collect());
        MatchedSets { units: treated.len(), targets, list_of, lists, cells }
    }
}
