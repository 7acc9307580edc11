//! Times to an event: curves and the Cox model, with each row's influence on them. That is the
//! derivative of an estimate in the row's weight, and exists for rows of weight 0 too.

mod cox;
mod cox_fit;
mod curves;
mod partial;
mod risk_sets;

pub use cox::{Cox, Trends};
pub use curves::{Curves, Quantity, Query};
pub use risk_sets::FollowUp;
