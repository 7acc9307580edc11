//! Matching, and inference that is valid after it. This crate knows nothing of R.
//!
//! Data flows one way: covariates -> [`neighbors`] -> [`matching`] -> influence functions
//! ([`model`]) -> [`variance`]. No result depends on the number of threads.

pub mod balance;
mod blocked;
pub mod columns;
pub mod design;
pub mod eigen;
pub mod error;
pub mod extremes;
pub mod hidden_bias;
pub mod influence;
pub mod lists;
pub mod matching;
pub mod memory;
pub mod model;
pub mod monitor;
pub mod neighbors;
pub mod ordering;
pub mod parallel;
pub mod random;
mod row_wise;
mod simd;
mod sorting;
pub mod survival;
pub mod two_sample;
pub mod unmatched;
pub mod variance;

pub use columns::Columns;
pub use design::Design;
pub use error::{Error, Result};
pub use influence::Influence;
pub use lists::Lists;

/// The position of a unit in the data.
pub type Row = u32;
