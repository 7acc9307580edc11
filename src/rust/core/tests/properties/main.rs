//! Seeded property tests. Every expected value comes from brute force or from arithmetic.

mod cases;
mod eigen;
mod full;
mod greedy;
mod models;
mod optimal;
mod ordering;
mod overlaps;
mod piles;
mod replacement;
mod score_correction;
mod search;
mod subclasses;
mod threads;
