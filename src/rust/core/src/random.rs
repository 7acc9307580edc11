//! Reproducible randomness: one stream for each replicate, and a fixed priority of the rows.

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::Row;

/// SplitMix64's finaliser, a bijection that spreads every bit of its input.
pub fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// A seed for part `index` of a job, unrelated to those of other parts and seeds.
pub fn derive(seed: u64, index: u64) -> u64 {
    mix(mix(seed.wrapping_add(0x9e37_79b9_7f4a_7c15)).wrapping_add(index))
}

/// The stream of replicate `index`.
pub fn stream(seed: u64, index: usize) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(derive(seed, index as u64))
}

/// Which of several equally good rows goes first. No two rows have the same rank.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    Position,
    Shuffled { seed: u64 },
}

impl Priority {
    #[inline]
    pub fn rank(self, row: Row) -> u64 {
        match self {
            Self::Position => row.into(),
            Self::Shuffled { seed } => derive(seed, row.into()),
        }
    }

    /// The rank of one of `count` rows, scaled to lie between 0 and 1.
    pub fn share(self, row: Row, count: usize) -> f64 {
        self.rank(row) as f64 / if self == Self::Position { count as f64 } else { u64::MAX as f64 }
    }

    pub fn sort(self, rows: &mut [Row]) {
        if rows.len() <= 32 || self == Self::Position {
            return rows.sort_unstable_by_key(|&row| self.rank(row));
        }
        let ranked = |&row: &Row| u128::from(self.rank(row)) << 32 | u128::from(row);
        let mut keys: Vec<u128> = rows.iter().map(ranked).collect();
        crate::ordering::sort(&mut keys);
        for (row, key) in rows.iter_mut().zip(keys) {
            *row = key as Row;
        }
    }
}
