//! Bindings for the propensity score, on a dense or a coded design.

use extendr_api::prelude::*;
use postmatch_core::design::pack;
use postmatch_core::model::{
    CodedDesign, CodedScore, Factor, Family, FittedScore, PropensityScore, Separation,
};
use postmatch_core::parallel;

use crate::input::Input;
use crate::model::family;
use crate::output::{indices, numbers, positions, written_vector};
use crate::run::{compute, respond, Outcome};
use crate::solution::{read_fit, write_fit};

fn read_coded(input: &Input) -> CodedDesign<'_> {
    let bits = |value| Robj::as_raw_slice(value).expect("an indicator is packed");
    let factors = input.elements("factors").iter().zip(input.numbers("levels"));
    let factor = |(codes, &levels)| Factor {
        codes: Robj::as_integer_slice(codes).expect("a factor has codes"),
        levels: f64::round(levels) as usize,
    };
    CodedDesign {
        numbers: input.vectors("numbers"),
        indicators: input.elements("indicators").iter().map(bits).collect(),
        factors: factors.map(factor).collect(),
    }
}

/// What builds the fitted score from who is treated, which belongs on the pool.
pub fn read_score<'a>(input: &'a Input) -> impl FnOnce(&[bool]) -> FittedScore<'a> + Send {
    let (family, weights) = (family(input), input.optional("score_weights", Input::numbers));
    let dense = input.has("fit").then(|| (input.columns("design"), read_fit(input)));
    let coded = input.optional("index", Input::numbers).map(|index| (read_coded(input), index));
    move |treated| match (dense, coded) {
        (Some((design, fit)), _) => FittedScore::dense(family, design, fit, weights),
        (_, Some((design, index))) => {
            FittedScore::coded(family, &design, (treated, index), weights)
        }
        _ => panic!("the score has no design"),
    }
}

/// Runs `fit` on the treatment, weights, family and `order_free` of the input. Returns the scores
/// that its `index` gives, and the fit.
fn scored<S: Send>(
    input: &Input,
    fit: impl FnOnce(&[bool], Option<&[f64]>, Family, bool) -> postmatch_core::Result<S> + Send,
    index: fn(&S) -> &[f64],
) -> Outcome<(Robj, S)> {
    let (treated, family) = (input.flags("treat"), family(input));
    let (order_free, linear) = (input.flag("order_free"), input.flag("linear"));
    let weights = input.optional("weights", Input::numbers);
    let (values, score) = written_vector(treated.len(), |values| {
        compute(input, || {
            let score = fit(&treated, weights, family, order_free)?;
            let index = index(&score);
            parallel::for_chunks(values, parallel::GRAIN, |first, values| {
                for (value, &eta) in values.iter_mut().zip(&index[first..]) {
                    *value = if linear { eta } else { family.mean(eta) };
                }
            });
            Ok(score)
        })
    });
    Ok((values, score?))
}

fn write_separation(separation: Option<Separation>) -> Robj {
    let write =
        |found: Separation| list!(columns = indices(&found.columns), rows = positions(&found.rows));
    separation.map(write).map_or(().into(), Robj::from)
}

#[extendr]
fn rust_score(input: Robj) -> List {
    respond(input, |input| {
        let design = input.columns("design");
        let (values, score) = scored(
            input,
            |treated, weights, family, order_free| {
                PropensityScore::fit(&design, treated, weights, family, order_free)
            },
            |score| &score.index,
        )?;
        Ok(list!(
            fit = write_fit(&score.fit),
            values = values,
            separation = write_separation(score.separation)
        ))
    })
}

#[extendr]
fn rust_coded_score(input: Robj) -> List {
    respond(input, |input| {
        let design = read_coded(input);
        let (values, score) = scored(
            input,
            |treated, weights, family, order_free| {
                CodedScore::fit(&design, treated, weights, family, order_free)
            },
            |score| &score.index,
        )?;
        Ok(list!(
            index = numbers(&score.index),
            aliased = indices(&score.aliased),
            values = values,
            separation = write_separation(score.separation)
        ))
    })
}

enum Values<'a> {
    Whole(&'a [i32]),
    Real(&'a [f64]),
}

// For each column of integers or doubles, its bits if it holds only 0 and 1, and otherwise NULL.
#[extendr]
fn rust_pack(input: Robj) -> List {
    respond(input, |input| {
        let read = |column| match Robj::as_real_slice(column) {
            Some(values) => Values::Real(values),
            None => Values::Whole(column.as_integer_slice().expect("a column holds numbers")),
        };
        let columns: Vec<Values> = input.elements("columns").iter().map(read).collect();
        let packed = compute(input, || {
            Ok(parallel::map_items(columns, |column| match column {
                Values::Whole(values) => pack(values, [0, 1]),
                Values::Real(values) => pack(values, [0.0, 1.0]),
            }))
        })?;
        let write =
            |bits: Option<Vec<u8>>| bits.map_or(().into(), |bits| Raw::from_bytes(&bits).into());
        Ok(List::from_values(packed.into_iter().map(write).collect::<Vec<Robj>>()))
    })
}

extendr_module! {
    mod score;
    fn rust_score;
    fn rust_coded_score;
    fn rust_pack;
}
