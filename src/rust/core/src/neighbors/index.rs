//! One interface to the three searches.

use super::line::Line;
use super::scan::Scan;
use super::tree::{Pending, Tree};
use super::{Limits, Neighbor, Shortlist, Space};
use crate::columns::extent;
use crate::ordering::{by_value, sort, sort_key};
use crate::random::Priority;
use crate::{parallel, simd, Lists, Row};

/// Queries in one task. The scan shares each pass over the points among them.
const QUERIES_PER_TASK: usize = 128;

/// How to search more than one dimension. The results are the same either way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Strategy {
    /// Whichever a few trial queries show to be faster.
    Fastest,
    Tree,
    /// The scan, unless there are calipers, which only the tree can use.
    Scan,
}

pub(super) enum Searcher {
    Line(Line),
    Tree(Tree, Option<Scan>),
}

/// The working memory of [`Index::nearest`].
#[derive(Default)]
pub struct Workspace {
    shortlist: Shortlist,
    pending: Pending,
    position: Vec<f64>,
}

/// The rows of one stratum, ready to be searched.
pub struct Index<'a> {
    pub(super) space: &'a Space<'a>,
    /// The rows of each point, in order of priority.
    pub points: Lists<Row>,
    pub(super) searcher: Searcher,
}

impl<'a> Index<'a> {
    pub fn new(space: &'a Space<'a>, rows: &[Row], priority: Priority) -> Self {
        Self::with_strategy(space, rows, priority, Strategy::Fastest)
    }

    pub fn with_strategy(
        space: &'a Space<'a>,
        rows: &[Row],
        priority: Priority,
        strategy: Strategy,
    ) -> Self {
        if let Some(values) = space.line() {
            let (values, points) = by_value(values, rows, priority);
            let line = Line::new(values, space.line_scale());
            return Self { space, points, searcher: Searcher::Line(line) };
        }
        let points = space.points(rows, priority);
        let widths = space.calipers.iter().map(|caliper| caliper.width).collect();
        let positions = space.positions(&points.firsts());
        let (tree, order) = Tree::new(positions, space.dimensions(), widths);
        let points = points.select(&order);
        let scans = space.calipers.is_empty()
            && match strategy {
                Strategy::Fastest => prunes_poorly(space, &tree, points.len()),
                _ => strategy == Strategy::Scan && !points.is_empty(),
            };
        let scan = scans.then(|| Scan::new(space.positions(&points.firsts()), space.dimensions()));
        Self { space, points, searcher: Searcher::Tree(tree, scan) }
    }

    /// Whether one search is so cheap that sharing searches among threads gains nothing.
    pub fn is_line(&self) -> bool {
        matches!(self.searcher, Searcher::Line(_))
    }

    /// Whether a search alone costs far more than its share of a batch.
    pub fn is_scan(&self) -> bool {
        matches!(self.searcher, Searcher::Tree(_, Some(_)))
    }

    pub fn remove(&mut self, point: usize) {
        match &mut self.searcher {
            Searcher::Line(line) => line.remove(point),
            Searcher::Tree(tree, None) => tree.remove(point),
            Searcher::Tree(_, Some(scan)) => scan.remove(point),
        }
    }

    /// The `wanted` points nearest to `row`, and all that tie with the last, nearest first.
    pub fn nearest<'w>(
        &self,
        row: Row,
        wanted: usize,
        workspace: &'w mut Workspace,
    ) -> &'w [Neighbor] {
        self.search_from(row, Limits::nearest(self.space, wanted), workspace)
    }

    /// All points within `radius` of `row`, nearest first.
    pub fn within<'w>(
        &self,
        row: Row,
        radius: f64,
        workspace: &'w mut Workspace,
    ) -> &'w [Neighbor] {
        self.search_from(row, Limits { wanted: usize::MAX, radius }, workspace)
    }

    fn search_from<'w>(
        &self,
        row: Row,
        limits: Limits,
        workspace: &'w mut Workspace,
    ) -> &'w [Neighbor] {
        if !self.is_line() {
            workspace.position.resize(self.space.width(), 0.0);
            self.space.locate(&[row], &mut workspace.position);
        }
        self.search(row, limits, workspace)
    }

    /// Removes `point`, and returns the points nearest to where it was.
    pub fn step_from<'w>(&mut self, point: usize, workspace: &'w mut Workspace) -> &'w [Neighbor] {
        if let Searcher::Tree(tree, _) = &self.searcher {
            workspace.position.resize(self.space.width(), 0.0);
            tree.position(point, &mut workspace.position);
        }
        self.remove(point);
        self.search(self.points[point][0], Limits::nearest(self.space, 1), workspace)
    }

    /// Searches from `row`, whose position is in the workspace.
    fn search<'w>(&self, row: Row, limits: Limits, workspace: &'w mut Workspace) -> &'w [Neighbor] {
        let Workspace { shortlist, pending, position } = workspace;
        shortlist.start(limits, self.space.slack);
        match &self.searcher {
            Searcher::Line(line) => {
                line.search(self.space.first_coordinate(row), limits, &mut shortlist.found);
                return &shortlist.found;
            }
            Searcher::Tree(_, Some(scan)) => scan.search(position, std::slice::from_mut(shortlist)),
            Searcher::Tree(tree, None) => _ = search_tree(tree, position, shortlist, pending),
        }
        self.settle(row, shortlist)
    }

    fn settle<'w>(&self, row: Row, shortlist: &'w mut Shortlist) -> &'w [Neighbor] {
        let exact = |point: u32| self.space.distance(row, self.points[point as usize][0]);
        shortlist.settle(exact)
    }

    /// [`Index::nearest`] for each of `rows`, in parallel. `done` hears of each finished task.
    pub fn nearest_each(
        &self,
        rows: &[Row],
        wanted: usize,
        done: impl Fn(usize) + Sync,
    ) -> Lists<Neighbor> {
        let width = self.space.width();
        let positions = if self.is_line() { Vec::new() } else { self.space.positions(rows) };
        let limits = Limits::nearest(self.space, wanted);
        let order = self.visiting_order(rows, &positions);
        let position = |query: u32| &positions[query as usize * width..][..width];
        let parts = parallel::map_pieces(rows.len(), QUERIES_PER_TASK, |range| {
            let queries = &order[range];
            let mut found = Lists::default();
            if let Searcher::Tree(_, Some(scan)) = &self.searcher {
                let mut shortlists: Vec<_> = queries.iter().map(|_| Shortlist::default()).collect();
                shortlists
                    .iter_mut()
                    .for_each(|shortlist| shortlist.start(limits, self.space.slack));
                let together: Vec<f64> =
                    queries.iter().flat_map(|&query| position(query)).copied().collect();
                scan.search(&together, &mut shortlists);
                for (&query, shortlist) in queries.iter().zip(&mut shortlists) {
                    found.push(self.settle(rows[query as usize], shortlist).iter().copied());
                }
            } else {
                let mut workspace = Workspace::default();
                for &query in queries {
                    if !self.is_line() {
                        workspace.position.clear();
                        workspace.position.extend_from_slice(position(query));
                    }
                    let row = rows[query as usize];
                    found.push(self.search(row, limits, &mut workspace).iter().copied());
                }
            }
            done(queries.len());
            found
        });
        let found = parts.iter().flat_map(Lists::iter).zip(&order);
        Lists::scattered(rows.len(), found.map(|(list, &query)| (query, list)))
    }

    /// The same groups of rows, in an order that keeps the index in the cache as each is visited.
    pub fn in_visiting_order(&self, groups: Lists<Row>) -> Lists<Row> {
        if self.is_line() {
            return groups;
        }
        let rows = groups.firsts();
        groups.select(&self.visiting_order(&rows, &self.space.positions(&rows)))
    }

    /// An order of the queries in which neighbours in space follow one another, so that they
    /// find the index in the cache. Beyond one dimension it is a Z-order curve.
    fn visiting_order(&self, rows: &[Row], positions: &[f64]) -> Vec<u32> {
        if self.points.len() < 1 << 12 || self.is_scan() {
            return (0..rows.len() as u32).collect();
        }
        let width = self.space.width();
        let axes = if self.is_line() { 0 } else { width.min(8) };
        let extents: Vec<(f64, f64)> = (0..axes)
            .map(|axis| extent(positions.iter().skip(axis).step_by(width).copied()))
            .collect();
        let bits = 24 / axes.max(1);
        let mut keys = parallel::tabulate(rows.len(), |query| {
            let mut code = match axes {
                0 => sort_key(self.space.first_coordinate(rows[query])) >> 32,
                _ => 0,
            };
            for (axis, (low, high)) in extents.iter().enumerate() {
                let share = (positions[query * width + axis] - low) / (high - low);
                let cell = (share * ((1 << bits) as f64 - 0.5)) as u64;
                code |=
                    (0..bits).fold(0, |code, bit| code | (cell >> bit & 1) << (bit * axes + axis));
            }
            code << 32 | query as u64
        });
        sort(&mut keys);
        keys.into_iter().map(|key| key as u32).collect()
    }
}

fn search_tree(
    tree: &Tree,
    position: &[f64],
    shortlist: &mut Shortlist,
    pending: &mut Pending,
) -> usize {
    simd::dispatch(
        #[inline(always)]
        || tree.search(position, shortlist, pending),
    )
}

/// Whether searches from a few of the points measure so many others that a scan would be faster.
fn prunes_poorly(space: &Space, tree: &Tree, points: usize) -> bool {
    const TRIALS: usize = 16;
    /// How many points the scan passes in the time that the tree measures one.
    const SCAN_ADVANTAGE: usize = 16;
    if space.dimensions() < 8 || points < 1024 {
        return false;
    }
    let Workspace { mut shortlist, mut pending, .. } = Workspace::default();
    let mut position = vec![0.0; space.width()];
    let trial = |trial: usize| {
        tree.position((2 * trial + 1) * points / (2 * TRIALS), &mut position);
        shortlist.start(Limits::nearest(space, 3), space.slack);
        search_tree(tree, &position, &mut shortlist, &mut pending)
    };
    (0..TRIALS).map(trial).sum::<usize>() * SCAN_ADVANTAGE > TRIALS * points
}
