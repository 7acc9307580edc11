//! Regression: least squares and generalised linear models, from coefficients to influence
//! functions. The propensity score is one such model.

mod basis;
mod coded;
pub(crate) mod dense;
mod effect;
mod family;
mod fit;
mod fitted_score;
mod large;
pub(crate) mod newton;
mod refit;
mod score;
pub(crate) mod separation;
mod wide;

pub(crate) use basis::is_well_conditioned;
pub use basis::Basis;
pub use coded::{CodedDesign, Factor};
pub use effect::{Contrast, Counterfactuals, Effects};
pub use family::Family;
pub use fit::{Fit, Model};
pub(crate) use fitted_score::ScoreRows;
pub use fitted_score::{FittedScore, Scores};
pub use refit::{under_other_ties, Refit};
pub use score::PropensityScore;
pub use separation::Separation;
