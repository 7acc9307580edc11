//! Reading clusters, which models and variances both take.

use postmatch_core::variance::Clusters;

use crate::input::Input;

/// What [`Clusters`] borrow.
pub struct ClusterInput(Vec<u32>);

impl ClusterInput {
    pub fn read(input: &Input, name: &str) -> Self {
        Self(input.positions(name))
    }

    pub fn clusters(&self) -> Clusters<'_> {
        Clusters {
            of_rows: &self.0,
            count: self.0.iter().max().map_or(0, |&last| last as usize + 1),
        }
    }
}
