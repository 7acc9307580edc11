//! Search in many dimensions, where no box prunes: compare every query with every point.
//!
//! A single-precision pass finds a lower bound on `|q|^2 + |p|^2 - 2 q'p` for a tile of queries
//! and points at once. Only the points that it cannot rule out are measured in full.

use std::array::from_fn;

use super::Shortlist;
use crate::monitor::checkpoint;
use crate::simd;

const LANES: usize = 32;
/// Single-precision values in a tile of points, which all queries see before the next.
const TILE: usize = 4096;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Lanes([f32; LANES]);

pub struct Scan {
    dimensions: usize,
    positions: Vec<f64>,
    /// For each block, a row of squared norms (NaN once removed), then one for each axis.
    /// Point `i` is lane `i / block_count` of block `i % block_count`, so that every block samples
    /// the whole cloud and the reach shrinks early.
    blocks: Vec<Lanes>,
    block_count: usize,
    /// Brings the coordinates within the range of single precision.
    scale: f64,
}

impl Scan {
    pub fn new(positions: Vec<f64>, dimensions: usize) -> Self {
        let block_count = (positions.len() / dimensions + LANES - 1) / LANES;
        let largest = positions.iter().fold(f64::MIN_POSITIVE, |size, value| size.max(value.abs()));
        let mut blocks = vec![Lanes([f32::NAN; LANES]); block_count * (dimensions + 1)];
        let mut scan =
            Self { dimensions, positions, blocks: Vec::new(), block_count, scale: 1.0 / largest };
        for (point, position) in scan.positions.chunks_exact(dimensions).enumerate() {
            let (first, lane) = scan.place(point);
            blocks[first].0[lane] = scan.norm_below(position) as f32;
            for (row, value) in blocks[first + 1..].iter_mut().zip(position) {
                row.0[lane] = (value * scan.scale) as f32;
            }
        }
        scan.blocks = blocks;
        scan
    }

    fn place(&self, point: usize) -> (usize, usize) {
        (point % self.block_count * (self.dimensions + 1), point / self.block_count)
    }

    /// The scaled squared norm, less its share of all that single precision can lose.
    fn norm_below(&self, position: &[f64]) -> f64 {
        let norm: f64 = position.iter().map(|value| (value * self.scale).powi(2)).sum();
        norm * (1.0 - 2.0 * (self.dimensions + 4) as f64 * f64::from(f32::EPSILON)) - 1e-30
    }

    pub fn remove(&mut self, point: usize) {
        let (first, lane) = self.place(point);
        self.blocks[first].0[lane] = f32::NAN;
    }

    /// Offers each shortlist every point within its reach of its query.
    pub fn search(&self, queries: &[f64], shortlists: &mut [Shortlist]) {
        simd::dispatch(
            #[inline(always)]
            |features| match (shortlists.len(), features.wide) {
                (1, _) => self.search_by::<1>(queries, shortlists, features.fused),
                (_, true) => self.search_by::<8>(queries, shortlists, features.fused),
                (_, false) => self.search_by::<3>(queries, shortlists, features.fused),
            },
        );
    }

    /// `GROUP` queries share each load of a block, as many as the registers hold.
    #[inline(always)]
    fn search_by<const GROUP: usize>(
        &self,
        queries: &[f64],
        shortlists: &mut [Shortlist],
        fused: bool,
    ) {
        let (dimensions, count) = (self.dimensions, shortlists.len());
        let query = |index: usize| &queries[index.min(count - 1) * dimensions..][..dimensions];
        let norms: Vec<f64> = (0..count).map(|index| self.norm_below(query(index))).collect();
        let mut factors: Vec<[f32; GROUP]> = Vec::new();
        for first in (0..count).step_by(GROUP) {
            factors.extend((0..dimensions).map(|axis| {
                from_fn(|member| (-2.0 * self.scale * query(first + member)[axis]) as f32)
            }));
        }
        let limit = |index: usize, shortlist: &Shortlist| {
            (shortlist.reach * self.scale * self.scale * (1.0 + 1e-6) - norms[index]) as f32
        };
        let mut limits = vec![f32::NEG_INFINITY; count + GROUP];
        (0..count).for_each(|index| limits[index] = limit(index, &shortlists[index]));
        let tile_blocks = (TILE / LANES / (dimensions + 1)).max(1);
        for (tile, rows) in self.blocks.chunks(tile_blocks * (dimensions + 1)).enumerate() {
            if tile % 256 == 0 {
                checkpoint();
            }
            for (group, factors) in factors.chunks_exact(dimensions).enumerate() {
                for (offset, block) in rows.chunks_exact(dimensions + 1).enumerate() {
                    let first = group * GROUP;
                    let Some(bounds) = bounds_within(block, factors, &limits[first..], fused)
                    else {
                        continue;
                    };
                    for (index, bounds) in (first..count).zip(&bounds) {
                        let passing = (0..LANES).fold(0, |mask, lane| {
                            mask | u32::from(bounds[lane] <= limits[index]) << lane
                        });
                        for lane in simd::set_bits(passing) {
                            let point = lane * self.block_count + tile * tile_blocks + offset;
                            self.measure(point, query(index), &mut shortlists[index]);
                            limits[index] = limit(index, &shortlists[index]);
                        }
                    }
                }
            }
        }
    }

    #[inline(never)]
    fn measure(&self, point: usize, query: &[f64], shortlist: &mut Shortlist) {
        let position = &self.positions[point * self.dimensions..][..self.dimensions];
        let squared: f64 = position.iter().zip(query).map(|(a, b)| (a - b) * (a - b)).sum();
        if squared <= shortlist.reach {
            shortlist.offer(point, squared);
        }
    }
}

/// `|p|^2 - 2 q'p` for a block and a group of queries, if any is within its query's limit.
#[inline(always)]
fn bounds_within<const GROUP: usize>(
    block: &[Lanes],
    factors: &[[f32; GROUP]],
    limits: &[f32],
    fused: bool,
) -> Option<[[f32; LANES]; GROUP]> {
    let mut sums = [block[0].0; GROUP];
    for (row, factors) in block[1..].iter().zip(factors) {
        for (sums, &factor) in sums.iter_mut().zip(factors) {
            for (sum, &value) in sums.iter_mut().zip(&row.0) {
                *sum = if fused { value.mul_add(factor, *sum) } else { value * factor + *sum };
            }
        }
    }
    let mut any = false;
    for (sums, &limit) in sums.iter().zip(&limits[..GROUP]) {
        for &sum in sums {
            any |= sum <= limit;
        }
    }
    any.then_some(sums)
}
