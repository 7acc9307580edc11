//! Sorting rows, and finding those that are identical.

use std::cmp::Ordering;

use crate::random::{mix, Priority};
use crate::{parallel, Columns, Lists, Row};

/// Sorts in parallel, in pieces short enough to be cancelled between.
pub fn sort<T: Ord + Send>(values: &mut [T]) {
    if values.len() <= 1 << 15 {
        return values.sort_unstable();
    }
    let (low, _, high) = values.select_nth_unstable(values.len() / 2);
    parallel::join(|| sort(low), || sort(high));
}

/// An integer that sorts as `value` does. The two zeros get the same one.
#[inline]
pub fn sort_key(value: f64) -> u64 {
    let bits = (value + 0.0).to_bits();
    bits ^ (((bits as i64 >> 63) as u64) | 1 << 63)
}

/// The inverse of [`sort_key`].
#[inline]
pub fn key_value(key: u64) -> f64 {
    f64::from_bits(key ^ (((!key as i64 >> 63) as u64) | 1 << 63))
}

/// The distinct values that `rows` take, ascending, and the rows that take each, by `priority`.
pub fn by_value(values: &[f64], rows: &[Row], priority: Priority) -> (Vec<f64>, Lists<Row>) {
    let mut keys = parallel::tabulate(rows.len(), |index| {
        u128::from(sort_key(values[rows[index] as usize])) << 64 | u128::from(rows[index])
    });
    sort(&mut keys);
    let value_key = |index: usize| (keys[index] >> 64) as u64;
    let mut starts = crate::columns::rows_where(keys.len(), |index| {
        index == 0 || value_key(index) != value_key(index - 1)
    });
    let distinct =
        parallel::tabulate(starts.len(), |run| key_value(value_key(starts[run] as usize)));
    starts.push(keys.len() as u32);
    let members = parallel::tabulate(keys.len(), |index| keys[index] as Row);
    (distinct, prioritised(Lists::from_parts(starts, members), priority))
}

fn prioritised(mut groups: Lists<Row>, priority: Priority) -> Lists<Row> {
    if groups.len() < groups.items().len() {
        for group in 0..groups.len() {
            priority.sort(&mut groups[group]);
        }
    }
    groups
}

/// Ranks from 1 among `rows`, with ties averaged. Other rows get 0.
pub fn average_ranks(values: &[f64], rows: &[Row]) -> Vec<f64> {
    let (_, runs) = by_value(values, rows, Priority::Position);
    let mut ranks = vec![0.0; values.len()];
    for (run, &before) in runs.iter().zip(runs.starts()) {
        for &row in run {
            ranks[row as usize] = f64::from(before) + (run.len() as f64 + 1.0) / 2.0;
        }
    }
    ranks
}

fn hash_row(columns: &Columns, row: Row) -> u64 {
    columns.iter().fold(0, |hash, column| mix(hash ^ sort_key(column[row as usize])))
}

/// Compares two rows by their first column, then their second, and so on.
pub fn compare_rows(columns: &Columns, left: Row, right: Row) -> Ordering {
    let keys = |row: Row| columns.iter().map(move |column| sort_key(column[row as usize]));
    keys(left).cmp(keys(right))
}

/// The groups of identical rows in order of first appearance, each sorted by `priority`.
pub fn identical_rows(columns: &Columns, rows: &[Row], priority: Priority) -> Lists<Row> {
    let mut keys = parallel::tabulate(rows.len(), |index| {
        hash_row(columns, rows[index]) & !u64::from(u32::MAX) | index as u64
    });
    sort(&mut keys);
    // Each position points at the first one with the same values, and then at its group.
    let mut group_of: Vec<u32> = (0..rows.len() as u32).collect();
    let mut leaders: Vec<u32> = Vec::new();
    let mut repeats = 0;
    for pair in keys.windows(2) {
        if (pair[0] ^ pair[1]) >> 32 != 0 {
            leaders.clear();
            continue;
        }
        if leaders.is_empty() {
            leaders.push(pair[0] as u32);
        }
        let position = pair[1] as u32;
        let row = rows[position as usize];
        let same = |leader: &u32| compare_rows(columns, rows[*leader as usize], row).is_eq();
        match leaders.iter().copied().find(same) {
            Some(leader) => {
                group_of[position as usize] = leader;
                repeats += 1;
            }
            None => leaders.push(position),
        }
    }
    if repeats == 0 {
        return Lists::singletons(rows.to_vec());
    }
    let mut groups = 0;
    for position in 0..rows.len() {
        let leader = group_of[position] as usize;
        group_of[position] = if leader == position { groups } else { group_of[leader] };
        groups += u32::from(leader == position);
    }
    let keyed = group_of.iter().copied().zip(rows.iter().copied());
    prioritised(Lists::grouped(groups as usize, keyed), priority)
}

/// `rows` in an order that depends on their values alone. Sums taken in this order round the
/// same however the data were sorted, so rounding cannot make or break a tie.
pub fn canonical(columns: &Columns, treated: &[bool], rows: &[Row]) -> Vec<Row> {
    let mut keys = parallel::tabulate(rows.len(), |index| {
        let row = rows[index];
        let hash = hash_row(columns, row) ^ mix(treated[row as usize].into());
        u128::from(hash) << 64 | u128::from(row)
    });
    sort(&mut keys);
    keys.into_iter().map(|key| key as Row).collect()
}
