//! Passes over the columns of the data, which take R several times as long.

use extendr_api::prelude::*;
use extendr_ffi::SEXP;
use postmatch_core::columns::survey;
use postmatch_core::parallel;

use crate::output::{integers, numbers, reals, written_vector};
use crate::run::{compute, respond};

/// Shorter vectors gain nothing from large pages.
const LONG: usize = 1 << 18;

// A `SEXP` is only ever a pointer here.
#[allow(improper_ctypes)]
extern "C" {
    fn DUPLICATE_ATTRIB(to: SEXP, from: SEXP);
}

fn with_attributes(copy: Robj, original: &Robj) -> Robj {
    // SAFETY: this is R's thread, and `Robj` protects both values.
    unsafe { DUPLICATE_ATTRIB(copy.get(), original.get()) };
    copy
}

fn copy_column(column: Robj) -> Robj {
    if column.len() < LONG || column.is_altrep() {
        return column.duplicate();
    }
    let copy = column.as_real_slice().map(numbers);
    let copy = copy.or_else(|| column.as_integer_slice().map(|all| integers(all.iter().copied())));
    copy.map_or_else(|| column.duplicate(), |copy| with_attributes(copy, &column))
}

// A copy that shares no vector with the original, which data.table could change in place.
#[extendr]
fn rust_deep_copy(value: Robj) -> Robj {
    let has_long = |list: &List| list.values().next().is_some_and(|first| first.len() >= LONG);
    match value.as_list().filter(has_long) {
        Some(list) => {
            let columns: Vec<Robj> = list.values().map(copy_column).collect();
            with_attributes(List::from_values(columns).into(), &value)
        }
        None => value.duplicate(),
    }
}

// The least and the greatest of some doubles, and 1 if all are 0 or 1.
#[extendr]
fn rust_survey(values: Robj) -> Robj {
    let (low, high, is_binary) = survey(values.as_real_slice().unwrap_or_default());
    numbers(&[low, high, f64::from(u8::from(is_binary))])
}

// Some doubles in the given rows, or NULL unless those are all among them.
#[extendr]
fn rust_take(input: Robj) -> List {
    respond(input, |input| {
        let (values, rows) = (input.numbers("values"), input.integers("rows"));
        let take = |first: usize, slots: &mut [f64]| {
            let mut is_whole = true;
            for (slot, &row) in slots.iter_mut().zip(&rows[first..]) {
                let value = values.get((row as u32).wrapping_sub(1) as usize);
                is_whole &= value.is_some();
                *slot = value.copied().unwrap_or(0.0);
            }
            is_whole
        };
        let (taken, is_whole) = written_vector(rows.len(), |slots| {
            compute(input, || {
                let pieces = slots.chunks_mut(LONG / 4).enumerate().collect();
                let task = |(piece, slots): (usize, &mut [f64])| take(piece * (LONG / 4), slots);
                Ok(parallel::map_items(pieces, task).into_iter().all(|is_whole| is_whole))
            })
        });
        Ok(list!(taken = if is_whole? { taken } else { ().into() }))
    })
}

// Some integers as `size` doubles. A single one is repeated.
#[extendr]
fn rust_doubles(values: Robj, size: Robj) -> Robj {
    let double = |&value: &i32| if value == i32::MIN { f64::na() } else { f64::from(value) };
    match values.as_integer_slice().unwrap_or_default() {
        [only] => reals((0..size.as_integer().unwrap_or(1)).map(|_| double(only))),
        values => reals(values.iter().map(double)),
    }
}

extendr_module! {
    mod columns;
    fn rust_deep_copy;
    fn rust_survey;
    fn rust_take;
    fn rust_doubles;
}
