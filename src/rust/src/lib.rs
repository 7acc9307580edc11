//! The R bindings: convert, run on a pool, and return failures as values. No statistics here.
//!
//! Each estimator takes one named list, which `call_rust()` in R/base-rust.R puts together.

#[cfg(target_os = "linux")]
mod allocator;
mod clusters;
mod columns;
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

#[extendr]
fn rust_cores() -> i32 {
    // Asking reads several files on Linux, and an analysis asks a dozen times.
    static CORES: std::sync::OnceLock<i32> = std::sync::OnceLock::new();
    *CORES
        .get_or_init(|| std::thread::available_parallelism().map_or(1, |cores| cores.get() as i32))
}

extendr_module! {
    mod postmatch;
    use columns;
    use hidden_bias;
    use local_variance;
    use matching;
    use model;
    use sample;
    use score;
    use survival;
    use two_sample;
    use variance;
    fn rust_cores;
}
