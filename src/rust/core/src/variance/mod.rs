//! Variances after matching. Most take matched sets and a matrix with a row for each unit: an
//! outcome, or the influence functions of a regression.

mod abadie_imbens;
mod bell_mccaffrey;
mod block;
mod bootstrap;
mod cluster;
mod local;
mod matching_estimator;
mod score_adjustment;

pub use abadie_imbens::{AbadieImbens, Target};
pub use bell_mccaffrey::BellMcCaffrey;
pub use block::{BlockBootstrap, BlockEstimate, Scheme};
pub use bootstrap::{draw_counts, Draws, Failure, HessianBound, MatchedBootstrap};
pub use cluster::Clusters;
pub use local::Sample;
pub use matching_estimator::MatchingEstimate;
pub use score_adjustment::{corrected, ScoreAdjustment};
