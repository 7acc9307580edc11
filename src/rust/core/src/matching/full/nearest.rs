//! Each unit's nearest of the other arm, which is what it costs to leave the unit for last.

use std::sync::Arc;

use crate::columns::rows_where;
use crate::neighbors::{Index, Neighbor, Space};
use crate::ordering::Priority;
use crate::{parallel, Lists, Row};

pub(super) struct Nearest<'a> {
    own: Arc<Index<'a>>,
    other: Arc<Index<'a>>,
    /// For each point of `own`, the points of `other` that are equally nearest.
    lists: Lists<Neighbor>,
    /// The points of `own` that have one.
    pub reached: Vec<u32>,
}

impl<'a> Nearest<'a> {
    pub fn both_ways(space: &'a Space<'a>, arms: &[Vec<Row>; 2], priority: Priority) -> [Self; 2] {
        let build = |arm: usize| Arc::new(Index::new(space, &arms[arm], priority));
        let (first, second) = parallel::join(|| build(0), || build(1));
        let search = |own: &Arc<Index<'a>>, other: &Arc<Index<'a>>| {
            let lists = other.nearest_each(&own.points.firsts(), 1, |_| ());
            let reached = rows_where(lists.len(), |point| !lists[point].is_empty());
            Self { own: Arc::clone(own), other: Arc::clone(other), lists, reached }
        };
        let (there, back) = parallel::join(|| search(&first, &second), || search(&second, &first));
        [there, back]
    }

    /// The identical rows of a point.
    pub fn rows(&self, point: u32) -> &[Row] {
        &self.own.points[point as usize]
    }

    pub fn reached_rows(&self) -> Vec<Row> {
        self.reached.iter().flat_map(|&point| self.rows(point)).copied().collect()
    }

    /// A point of the other arm that is nearest.
    pub fn partner(&self, point: u32) -> u32 {
        self.lists[point as usize][0].point
    }

    pub fn distance(&self, point: u32) -> f64 {
        self.lists[point as usize][0].distance
    }

    /// Pairs each row that `is_left` with its nearest. Equally near units take turns.
    pub fn attach(&self, is_left: impl Fn(u32, usize) -> bool, pairs: &mut Vec<(Row, Row)>) {
        let mut turns = vec![0usize; self.other.points.len()];
        for &point in &self.reached {
            let nearest = &self.lists[point as usize];
            for (place, &row) in
                self.rows(point).iter().enumerate().filter(|&(place, _)| is_left(point, place))
            {
                let other = nearest[(point as usize + place) % nearest.len()].point as usize;
                let units = &self.other.points[other];
                pairs.push((row, units[turns[other] % units.len()]));
                turns[other] += 1;
            }
        }
    }
}
