//! A bound on lists whose length the data decide, as where very many points tie.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Error, Result};

/// The entries allowed beyond those that a job needs without ties.
const SPARE: usize = 50_000_000;

/// Threads spend from it together. Whether it runs out depends only on the total that they ask for.
pub struct Budget {
    limit: usize,
    spent: AtomicUsize,
}

impl Budget {
    pub fn beyond(needed: usize) -> Self {
        Self::of(needed.saturating_add(SPARE))
    }

    pub fn of(limit: usize) -> Self {
        Self { limit, spent: AtomicUsize::new(0) }
    }

    /// Fails if a job of so many `entries` could not fit even alone.
    pub fn admit(&self, entries: usize) -> Result<()> {
        match entries <= self.limit {
            true => Ok(()),
            false => Err(Error::TooManyTies { limit: self.limit }),
        }
    }

    pub fn spend(&self, entries: usize) -> Result<()> {
        self.admit(self.spent.fetch_add(entries, Relaxed) + entries)
    }
}
