//! Regression: least squares and generalised linear models, from coefficients to influence
//! functions. The propensity score is one such model.

mod basis;
mod coded;
mod effect;
mod family;
mod fit;
mod large;
mod newton;
mod refit;
mod score;
mod wide;

pub(crate) use basis::well_conditioned;
pub use basis::Basis;
pub use coded::{CodedDesign, CodedScore, Factor};
pub use effect::{Contrast, Counterfactuals, Effects};
pub use family::Family;
pub use fit::{Fit, Model, Separation};
pub use refit::{under_other_ties, Refit};
pub(crate) use score::ScoreRows;
pub use score::{FittedScore, PropensityScore};
