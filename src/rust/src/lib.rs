//! The R bindings: convert, run on a pool, and return failures as values. No statistics here.
//!
//! Each estimator takes one named list, which `call_rust()` in R/base-rust.R puts together.

#[cfg(target_os = "linux")]
mod allocator;
mod clusters;
mod hidden_bias;
mod input;
mod local_variance;
mod matching;
mod model;
mod output;
mod run;
mod sample;
mod score;
mod solution;
mod survival;
mod two_sample;
mod variance;

use extendr_api::prelude::*;

// A copy that shares no vector with the original, which data.table could change in place.
#[extendr]
fn rust_deep_copy(value: Robj) -> Robj {
    value.duplicate()
}

#[extendr]
fn rust_cores() -> i32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as i32)
}

extendr_module! {
    mod postmatch;
    use hidden_bias;
    use local_variance;
    use matching;
    use model;
    use sample;
    use score;
    use survival;
    use two_sample;
    use variance;
    fn rust_deep_copy;
    fn rust_cores;
}
