//! Greedy matching without replacement: each target in turn takes the nearest unit that is left.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Pairing;
use crate::neighbors::{Index, Neighbor, Space, Stratum, Workspace};
use crate::ordering::{by_value, Priority};
use crate::random::derive;
use crate::{monitor, parallel, Lists, Row};

/// The order in which targets choose. Equals go by priority.
#[derive(Clone, Copy, Debug)]
pub enum Order<'a> {
    Data,
    Largest(&'a [f64]),
    Smallest(&'a [f64]),
    Random {
        seed: u64,
    },
    /// Always the target whose nearest remaining unit is nearest.
    Closest,
}

/// A unit that a target could take, and whether another is exactly as near.
#[derive(Clone, Copy)]
struct Choice {
    point: usize,
    unit: Row,
    tied: bool,
}

/// Whether ties have decided a target's set.
#[derive(Clone, Copy, PartialEq)]
enum TieState {
    None,
    /// The last choice, this unit, had equals. It decides nothing if the target gets them all.
    Open(Row),
    Decided,
}

struct Pool<'a> {
    space: &'a Space<'a>,
    index: Index<'a>,
    priority: Priority,
    /// How many units of each point are gone. They go in order of priority.
    taken: Vec<u32>,
    left: usize,
    workspace: Workspace,
    targets: Vec<Row>,
    ties: Vec<TieState>,
    pairs: Vec<(Row, Row)>,
}

/// Matches in rounds: every target gets a first match before any gets a second.
pub(super) fn pair(
    space: &Space,
    stratum: Stratum,
    ratio: usize,
    order: Order,
    priority: Priority,
) -> Pairing {
    let (index, targets) = parallel::join(
        || Index::new(space, &stratum.pool, priority),
        || in_order(stratum.targets, order, priority),
    );
    let mut pool = Pool {
        space,
        priority,
        taken: vec![0; index.points.len()],
        index,
        left: stratum.pool.len(),
        workspace: Workspace::default(),
        ties: vec![TieState::None; targets.len()],
        targets,
        pairs: Vec::new(),
    };
    for _ in 0..ratio {
        let before = pool.pairs.len();
        match order {
            Order::Closest => pool.round_closest_first(),
            _ => pool.round_in_order(),
        }
        if pool.pairs.len() == before {
            break;
        }
    }
    let tied = pool.ties.iter().filter(|&&state| state != TieState::None).count();
    Pairing { pairs: pool.pairs, tied }
}

fn in_order(mut targets: Vec<Row>, order: Order, priority: Priority) -> Vec<Row> {
    match order {
        Order::Data | Order::Closest => targets,
        Order::Smallest(score) => by_value(score, &targets, priority).1.items().to_vec(),
        Order::Largest(score) => {
            let runs = by_value(score, &targets, priority).1;
            (0..runs.len()).rev().flat_map(|run| &runs[run]).copied().collect()
        }
        Order::Random { seed } => {
            // A seed of its own, so that the order is unrelated to the priority among ties.
            Priority::Shuffled { seed: derive(seed, u64::MAX) }.sort(&mut targets);
            targets
        }
    }
}

/// The best unit that is left among `neighbors`.
fn choose(
    neighbors: &[Neighbor],
    points: &Lists<Row>,
    taken: &[u32],
    priority: Priority,
) -> Option<Choice> {
    let mut best: Option<(f64, Choice)> = None;
    for neighbor in neighbors {
        if best.is_some_and(|(distance, _)| neighbor.distance > distance) {
            break;
        }
        let point = neighbor.point as usize;
        let left = &points[point][taken[point] as usize..];
        let Some(&unit) = left.first() else { continue };
        let choice = match best {
            None => Choice { point, unit, tied: left.len() > 1 },
            Some((_, rival)) if priority.rank(rival.unit) < priority.rank(unit) => {
                Choice { tied: true, ..rival }
            }
            Some(_) => Choice { point, unit, tied: true },
        };
        best = Some((neighbor.distance, choice));
    }
    best.map(|(_, choice)| choice)
}

impl Pool<'_> {
    fn choose_among(&self, neighbors: &[Neighbor]) -> Option<Choice> {
        choose(neighbors, &self.index.points, &self.taken, self.priority)
    }

    fn search(&mut self, target: Row) -> Option<Choice> {
        let neighbors = self.index.nearest(target, 1, &mut self.workspace);
        choose(neighbors, &self.index.points, &self.taken, self.priority)
    }

    fn take(&mut self, place: usize, choice: Choice) {
        let target = self.targets[place];
        let distance = |unit: Row| self.space.distance(target, unit);
        self.ties[place] = match self.ties[place] {
            TieState::Decided => TieState::Decided,
            TieState::Open(last) if distance(last) != distance(choice.unit) => TieState::Decided,
            _ if choice.tied => TieState::Open(choice.unit),
            _ => TieState::None,
        };
        self.pairs.push((target, choice.unit));
        self.left -= 1;
        self.taken[choice.point] += 1;
        if self.taken[choice.point] as usize == self.index.points[choice.point].len() {
            self.index.remove(choice.point);
        }
    }

    /// Searches for a batch of targets in parallel, then lets them choose in turn. A list holds
    /// every point up to some distance, so the best that is left in it is the best of all. Only a
    /// target whose whole list was taken meanwhile searches again.
    fn round_in_order(&mut self) {
        const LEAST_BATCH: usize = 256;
        let wanted = if self.index.is_scan() { 3 } else { 1 };
        let mut batch = (self.left / 32 / LEAST_BATCH).max(1) * LEAST_BATCH;
        let mut start = 0;
        while start < self.targets.len() && self.left > 0 {
            let places = start..self.targets.len().min(start + batch);
            start = places.end;
            if self.index.is_line() {
                monitor::advance(places.len());
                for place in places {
                    if let Some(choice) = self.search(self.targets[place]) {
                        self.take(place, choice);
                    }
                }
                continue;
            }
            let lists =
                self.index.nearest_each(&self.targets[places.clone()], wanted, monitor::advance);
            let mut misses = 0;
            for (place, list) in places.zip(lists.iter()).filter(|(_, list)| !list.is_empty()) {
                let choice = self.choose_among(list).or_else(|| {
                    monitor::checkpoint();
                    misses += 1;
                    self.search(self.targets[place])
                });
                if let Some(choice) = choice {
                    self.take(place, choice);
                }
            }
            let tolerated = batch / if self.index.is_scan() { 200 } else { 16 };
            batch = if misses > tolerated { batch / 2 } else { batch * 2 };
            batch = (batch / LEAST_BATCH).max(1) * LEAST_BATCH;
        }
    }

    /// Distances only grow as units go, so a queued distance is a lower bound and needs a second
    /// look only when it comes first. Identical targets share one entry.
    fn round_closest_first(&mut self) {
        let groups = self.space.points(&self.targets, self.priority);
        let lists = self.index.nearest_each(&groups.firsts(), 1, |_| ());
        let (space, priority) = (self.space, self.priority);
        let entry = |group: usize, member: usize, choice: Choice| {
            let target = groups[group][member];
            Reverse((
                space.distance(target, choice.unit).to_bits(),
                priority.rank(target),
                group,
                member,
            ))
        };
        let mut queue: BinaryHeap<_> = (lists.iter().enumerate())
            .filter_map(|(group, list)| Some(entry(group, 0, self.choose_among(list)?)))
            .collect();
        while let Some(queued @ Reverse((_, _, group, member))) = queue.pop() {
            monitor::checkpoint();
            let target = groups[group][member];
            let Some(choice) = self.choose_among(&lists[group]).or_else(|| self.search(target))
            else {
                continue;
            };
            if entry(group, member, choice) != queued {
                queue.push(entry(group, member, choice));
                continue;
            }
            self.take(self.targets.partition_point(|&row| row < target), choice);
            monitor::advance(1);
            if member + 1 < groups[group].len() {
                queue.push(entry(group, member + 1, choice));
            }
        }
    }
}
