//! The columns of a model, whose indicators may be bits. Those are expanded a block at a time.

use std::borrow::Cow;
use std::ops::Range;

use nalgebra::DMatrix;

use crate::columns::BLOCK;
use crate::{parallel, simd, Columns, Row};

#[derive(Clone, Copy, Debug)]
pub enum Column<'a> {
    Numbers(&'a [f64]),
    /// From [`pack`].
    Bits(&'a [u8]),
}

#[derive(Clone, Debug)]
pub struct Design<'a> {
    rows: usize,
    columns: Vec<Column<'a>>,
}

/// A bit for each value, the lowest first, unless some value is neither 0 nor 1.
pub fn pack<T: Copy + PartialEq>(values: &[T], [zero, one]: [T; 2]) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(values.len() / 8 + 1);
    for chunk in values.chunks(4096) {
        if !chunk.iter().fold(true, |all, &value| all & ((value == zero) | (value == one))) {
            return None;
        }
        let byte =
            |eight: &[T]| eight.iter().rev().fold(0, |byte, &x| byte << 1 | u8::from(x == one));
        bytes.extend(chunk.chunks(8).map(byte));
    }
    Some(bytes)
}

/// Calls `task` with each of `rows` whose bit is set, in order.
#[inline]
pub(crate) fn for_ones(bits: &[u8], rows: Range<usize>, mut task: impl FnMut(usize)) {
    let words = bits[rows.start / 8..(rows.end + 7) / 8].chunks(4);
    for (start, word) in (rows.start / 8 * 8..).step_by(32).zip(words) {
        let word = word.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
        let ones = simd::set_bits(word).map(|bit| start + bit);
        ones.filter(|row| rows.contains(row)).for_each(&mut task);
    }
}

impl Column<'_> {
    /// Writes the values of `rows`.
    pub(crate) fn load(self, rows: Range<usize>, values: &mut [f64]) {
        match self {
            Self::Numbers(numbers) => values.copy_from_slice(&numbers[rows]),
            Self::Bits(bits) => {
                values.fill(0.0);
                for_ones(bits, rows.clone(), |row| values[row - rows.start] = 1.0);
            }
        }
    }
}

impl<'a> From<Columns<'a>> for Design<'a> {
    fn from(columns: Columns<'a>) -> Self {
        Self::new(columns.rows(), columns.iter().map(Column::Numbers).collect())
    }
}

impl<'a> Design<'a> {
    pub fn new(rows: usize, columns: Vec<Column<'a>>) -> Self {
        let fits = |column: &Column| match column {
            Column::Numbers(numbers) => numbers.len() == rows,
            Column::Bits(bits) => bits.len() == (rows + 7) / 8,
        };
        assert!(columns.iter().all(fits), "ragged columns");
        Self { rows, columns }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    pub fn column(&self, index: usize) -> Column<'a> {
        self.columns[index]
    }

    /// One whole column, expanded if need be.
    pub fn values(&self, index: usize) -> Cow<'a, [f64]> {
        if let Column::Numbers(numbers) = self.columns[index] {
            return numbers.into();
        }
        let mut values = vec![0.0; self.rows];
        self.columns[index].load(0..self.rows, &mut values);
        values.into()
    }

    /// Some `rows`, counted from 0. Their indicators are expanded into the `buffer`.
    pub(crate) fn block<'b>(&'b self, rows: Range<usize>, buffer: &'b mut Vec<f64>) -> Columns<'b> {
        let packed = || self.columns.iter().filter(|column| matches!(column, Column::Bits(_)));
        let count = rows.len();
        buffer.resize(packed().count() * count, 0.0);
        for (column, values) in packed().zip(buffer.chunks_exact_mut(count.max(1))) {
            column.load(rows.clone(), values);
        }
        let mut expanded = buffer.chunks_exact(count.max(1));
        let part = |column: &Column<'b>| match *column {
            Column::Numbers(numbers) => &numbers[rows.clone()],
            Column::Bits(_) => expanded.next().unwrap_or_default(),
        };
        Columns::new(count, self.columns.iter().map(part).collect())
    }

    /// Asks for the block of a column that begins at `row`.
    #[inline(always)]
    pub(crate) fn prefetch(&self, index: usize, row: usize) {
        if let Column::Numbers(numbers) = self.columns[index] {
            simd::prefetch(&numbers[row..self.rows.min(row + BLOCK)]);
        }
    }

    /// A dense copy of the given rows.
    pub fn gather(&self, rows: &[Row]) -> DMatrix<f64> {
        parallel::fill_rows(rows.len(), self.width(), |range, parts| {
            for (part, &column) in parts.iter_mut().zip(&self.columns) {
                let places =
                    part.iter_mut().zip(rows[range.clone()].iter().map(|&row| row as usize));
                match column {
                    Column::Numbers(numbers) => places.for_each(|(x, row)| *x = numbers[row]),
                    Column::Bits(bits) => {
                        places.for_each(|(x, row)| *x = f64::from(bits[row / 8] >> (row % 8) & 1));
                    }
                }
            }
        })
    }

    /// `X M`
    pub fn times(&self, matrix: &DMatrix<f64>) -> DMatrix<f64> {
        let factors = Columns::of(matrix);
        parallel::fill_rows(self.rows, matrix.ncols(), |range, parts| {
            let mut buffer = Vec::new();
            for rows in parallel::pieces(range.clone(), 4 * BLOCK) {
                let (first, count) = (rows.start - range.start, rows.len());
                let block = self.block(rows, &mut buffer);
                simd::dispatch(
                    #[inline(always)]
                    || {
                        for (part, coefficients) in parts.iter_mut().zip(factors.iter()) {
                            block.combine(0..count, coefficients, &mut part[first..][..count]);
                        }
                    },
                );
            }
        })
    }

    /// `X b`
    pub fn times_vector(&self, coefficients: &[f64]) -> Vec<f64> {
        self.times(&DMatrix::from_column_slice(coefficients.len(), 1, coefficients)).data.into()
    }

    /// `X' y`
    pub fn cross(&self, other: &[f64]) -> Vec<f64> {
        let other = Columns::single(other);
        parallel::map(self.width(), |j| Columns::single(&self.values(j)).cross(&other)[0])
    }
}
