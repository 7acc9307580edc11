//! Exact nearest-neighbour search, with ties, calipers and removal.
//!
//! An [`Index`] holds identical rows as one point. It searches whitened coordinates, and settles
//! near-ties with [`Space::distance`], which subtracts first so that `x + e` and `x - e` tie.

mod batch;
mod index;
mod line;
mod metric;
mod priced;
mod scan;
mod shortlist;
mod space;
mod split;
mod table;
mod tree;

pub use index::{Index, Strategy, Workspace};
pub use metric::{Covariance, Distance, FittedMetric, Metric};
pub(crate) use priced::{Offer, PricedSearch};
pub use shortlist::Neighbor;
use shortlist::{Limits, Shortlist};
pub use space::{Caliper, Space, Stratum};
pub use table::Table;
