//! Matching with replacement. Local variances use it too, to find neighbours in a unit's own arm.

use super::{MatchedSets, Matching};
use crate::neighbors::{Index, Neighbor, Space, Stratum};
use crate::ordering::Priority;
use crate::{monitor, parallel, Lists, Row};

/// What becomes of the units that tie with the last match.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ties {
    All,
    Broken(Priority),
}

/// One stratum's lists. `seekers[i]` are the identical targets that share list `i`.
struct Found {
    seekers: Lists<Row>,
    lists: Lists<u32>,
    cells: Lists<Row>,
    tied: usize,
}

/// For each (targets, pool) in `searches`, the `wanted` units of the pool nearest to each target.
/// A target that is in its own pool finds itself.
pub fn neighborhoods(
    space: &Space,
    searches: &[(&[Row], &[Row])],
    wanted: usize,
    ties: Ties,
) -> Matching {
    monitor::begin(searches.iter().map(|(targets, _)| targets.len()).sum());
    let strata = searches.iter().flat_map(|(targets, pool)| space.split(targets, pool)).collect();
    let parts =
        parallel::map_items(strata, |stratum| search_stratum(space, &stratum, wanted, ties));

    let mut sets = MatchedSets { units: space.units(), ..MatchedSets::default() };
    let mut list_of_unit = vec![u32::MAX; space.units()];
    let mut tied = 0;
    for part in parts {
        let first_cell = sets.cells.len() as u32;
        for (seekers, list) in part.seekers.iter().zip(part.lists.iter()) {
            if !list.is_empty() {
                seekers
                    .iter()
                    .for_each(|&row| list_of_unit[row as usize] = sets.lists.len() as u32);
                sets.lists.push(list.iter().map(|cell| first_cell + cell));
            }
        }
        part.cells.iter().for_each(|cell| sets.cells.push(cell.iter().copied()));
        tied += part.tied;
    }
    sets.targets = crate::columns::rows_where(space.units(), |row| list_of_unit[row] != u32::MAX);
    list_of_unit.retain(|&list| list != u32::MAX);
    sets.list_of = list_of_unit;
    Matching { sets, tied, strata: None }
}

fn search_stratum(space: &Space, stratum: &Stratum, wanted: usize, ties: Ties) -> Found {
    let priority = match ties {
        Ties::All => Priority::Position,
        Ties::Broken(priority) => priority,
    };
    let build = || Index::new(space, &stratum.pool, priority);
    let (index, seekers) = if stratum.targets == stratum.pool {
        let index = build();
        let points = index.points.clone();
        (index, points)
    } else {
        parallel::join(build, || space.points(&stratum.targets, Priority::Position))
    };
    let nearest = index.nearest_each(&seekers.firsts(), wanted, monitor::advance);

    let mut found = Found { seekers, lists: Lists::default(), cells: Lists::default(), tied: 0 };
    let mut cell_of_point = vec![u32::MAX; index.points.len()];
    for (group, neighbors) in nearest.iter().enumerate() {
        let (neighbors, units) = covering(neighbors, &index.points, wanted);
        let surplus = units > wanted;
        found.tied += usize::from(surplus) * found.seekers[group].len();
        if surplus && ties != Ties::All {
            let first = found.cells.len() as u32;
            for row in break_ties(neighbors, &index.points, wanted, priority) {
                found.cells.push([row]);
            }
            found.lists.push(first..found.cells.len() as u32);
            continue;
        }
        found.lists.push(neighbors.iter().map(|neighbor| {
            let cell = &mut cell_of_point[neighbor.point as usize];
            if *cell == u32::MAX {
                *cell = found.cells.len() as u32;
                found.cells.push(index.points[neighbor.point as usize].iter().copied());
            }
            *cell
        }));
    }
    found
}

/// The nearest points that hold `wanted` units, those that tie with the last, and their units.
pub(crate) fn covering<'a>(
    neighbors: &'a [Neighbor],
    points: &Lists<Row>,
    wanted: usize,
) -> (&'a [Neighbor], usize) {
    let mut units = 0;
    for (place, neighbor) in neighbors.iter().enumerate() {
        if units >= wanted && neighbor.distance > neighbors[place - 1].distance {
            return (&neighbors[..place], units);
        }
        units += points[neighbor.point as usize].len();
    }
    (neighbors, units)
}

/// The `wanted` nearest units, by priority among equals.
fn break_ties(
    neighbors: &[Neighbor],
    points: &Lists<Row>,
    wanted: usize,
    priority: Priority,
) -> Vec<Row> {
    let mut units: Vec<(u64, u64, Row)> = Vec::new();
    for neighbor in neighbors {
        let best = points[neighbor.point as usize].iter().take(wanted);
        units.extend(best.map(|&row| (neighbor.distance.to_bits(), priority.rank(row), row)));
    }
    units.sort_unstable();
    units.into_iter().take(wanted).map(|(_, _, row)| row).collect()
}
