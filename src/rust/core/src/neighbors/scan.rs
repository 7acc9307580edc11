//! Search in many dimensions, where no box prunes: compare every query with every point.
//!
//! One single-precision matrix product, whose vector kernel is chosen at run time, gives a lower
//! bound on `|q|^2 + |p|^2 - 2 q'p` for a tile of points and many queries. Only the points that it
//! cannot rule out are measured in full.

use nalgebra::DMatrix;

use super::Shortlist;
use crate::monitor::checkpoint;
use crate::simd;

const TILE: usize = 256;

pub struct Scan {
    dimensions: usize,
    positions: Vec<f64>,
    /// A row for each point: its coordinates, then its squared norm, which is NaN once it is
    /// removed. Points are dealt to the tiles in turn, so that every tile samples the whole cloud
    /// and the reach shrinks early.
    tiles: Vec<DMatrix<f32>>,
    /// Brings the coordinates within the range of single precision.
    scale: f64,
}

impl Scan {
    pub fn new(positions: Vec<f64>, dimensions: usize) -> Self {
        let count = (positions.len() / dimensions + TILE - 1) / TILE;
        let largest = positions.iter().fold(f64::MIN_POSITIVE, |size, value| size.max(value.abs()));
        let mut scan = Self { dimensions, positions, tiles: Vec::new(), scale: largest.recip() };
        scan.tiles = crate::parallel::map(count, |tile| {
            let mut values = DMatrix::from_element(TILE, dimensions + 1, f32::NAN);
            let positions = scan.positions.chunks_exact(dimensions).skip(tile).step_by(count);
            for (row, position) in positions.enumerate() {
                for (axis, value) in position.iter().enumerate() {
                    values[(row, axis)] = (value * scan.scale) as f32;
                }
                values[(row, dimensions)] = scan.norm_below(position) as f32;
            }
            values
        });
        scan
    }

    /// The scaled squared norm, less its share of all that single precision can lose.
    fn norm_below(&self, position: &[f64]) -> f64 {
        let norm: f64 = position.iter().map(|value| (value * self.scale).powi(2)).sum();
        norm * (1.0 - 2.0 * (self.dimensions + 4) as f64 * f64::from(f32::EPSILON)) - 1e-30
    }

    pub fn remove(&mut self, point: usize) {
        let count = self.tiles.len();
        self.tiles[point % count][(point / count, self.dimensions)] = f32::NAN;
    }

    /// Offers each shortlist every point within its reach of its query.
    pub fn search(&self, queries: &[f64], shortlists: &mut [Shortlist]) {
        let queries: Vec<&[f64]> = queries.chunks_exact(self.dimensions).collect();
        let norms: Vec<f64> = queries.iter().map(|query| self.norm_below(query)).collect();
        let factors = DMatrix::from_fn(self.dimensions + 1, queries.len(), |axis, query| {
            queries[query].get(axis).map_or(1.0, |value| (-2.0 * self.scale * value) as f32)
        });
        let mut bounds = DMatrix::zeros(TILE, queries.len());
        for (tile, points) in self.tiles.iter().enumerate() {
            checkpoint();
            multiply(points, &factors, &mut bounds);
            simd::dispatch(
                #[inline(always)]
                || {
                    let columns = bounds.as_slice().chunks_exact(TILE).zip(&mut *shortlists);
                    for (query, (bounds, shortlist)) in columns.enumerate() {
                        self.sift(tile, bounds, queries[query], norms[query], shortlist);
                    }
                },
            );
        }
    }

    /// Measures the points of a tile whose `bounds` on `|p|^2 - 2 q'p` leave them within reach.
    #[inline(always)]
    fn sift(
        &self,
        tile: usize,
        bounds: &[f32],
        query: &[f64],
        norm: f64,
        shortlist: &mut Shortlist,
    ) {
        let limit = |reach: f64| (reach * self.scale * self.scale * (1.0 + 1e-6) - norm) as f32;
        let mut most = limit(shortlist.reach);
        if bounds.iter().map(|&bound| u32::from(bound <= most)).sum::<u32>() == 0 {
            return;
        }
        for (row, &bound) in bounds.iter().enumerate() {
            if bound <= most {
                let point = row * self.tiles.len() + tile;
                let position = &self.positions[point * self.dimensions..][..self.dimensions];
                let squared: f64 = position.iter().zip(query).map(|(a, b)| (a - b) * (a - b)).sum();
                if squared <= shortlist.reach {
                    shortlist.offer(point, squared);
                    most = limit(shortlist.reach);
                }
            }
        }
    }
}

/// The general product first repacks the tile, which pays only when many queries share it.
fn multiply(points: &DMatrix<f32>, factors: &DMatrix<f32>, product: &mut DMatrix<f32>) {
    if factors.ncols() > 5 {
        return product.gemm(1.0, points, factors, 0.0);
    }
    simd::dispatch(
        #[inline(always)]
        || {
            for (sums, factors) in
                product.as_mut_slice().chunks_exact_mut(TILE).zip(factors.column_iter())
            {
                sums.fill(0.0);
                for (values, factor) in points.as_slice().chunks_exact(TILE).zip(&factors) {
                    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
                }
            }
        },
    );
}
