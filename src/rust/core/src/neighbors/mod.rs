//! Exact nearest-neighbour search, with ties, calipers and removal.
//!
//! An [`Index`] holds identical rows as one point. It searches whitened coordinates, and settles
//! near-ties with [`Space::distance`], which subtracts first so that `x + e` and `x - e` tie.

mod batch;
mod budget;
mod index;
mod line;
mod metric;
mod piles;
mod priced;
mod ranking;
mod scan;
mod shortlist;
mod space;
mod split;
mod table;
mod tree;

pub use budget::Budget;
pub use index::{Index, Strategy, Workspace};
pub use metric::{Covariance, Distance, FittedMetric, Metric};
pub(crate) use piles::Piles;
pub(crate) use priced::{Offer, PricedSearch};
pub(crate) use ranking::Ranking;
pub use shortlist::Neighbor;
use shortlist::{Limits, Shortlist};
pub use space::{Caliper, Space, Stratum};
pub use table::Table;
