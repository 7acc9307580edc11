//! Variances after matching. Most take matched sets and a matrix with a row for each unit: an
//! outcome, or the influence functions of a regression.

mod abadie_imbens;
mod adjusted_effect;
mod bell_mccaffrey;
mod bias;
mod block;
mod bootstrap;
mod cluster;
mod correction;
mod limits;
mod linear_form;
mod local;
mod lone_units;
mod matching_estimator;
mod outside;
mod rare_events;
mod score_adjustment;
mod score_line;
mod strata;
mod windows;

pub use abadie_imbens::{AbadieImbens, Target};
pub use adjusted_effect::{AdjustedEffect, AdjustedInfluence};
pub use bell_mccaffrey::BellMcCaffrey;
pub use bias::InexactMatches;
pub use block::{BlockBootstrap, BlockEstimate, Scheme};
pub use bootstrap::{draw_counts, Draws, Failure, HessianBound, MatchedBootstrap};
pub use cluster::Clusters;
pub use correction::{Corrected, Correction};
pub use limits::Limits;
pub use linear_form::LinearForm;
pub use local::Sample;
pub use lone_units::{heaviest_units, Heaviest};
pub use matching_estimator::MatchingEstimate;
pub use rare_events::RareEvents;
pub use score_adjustment::{Corrections, CovariateMatches, ScoreAdjustment};
pub use strata::StrataVariance;
