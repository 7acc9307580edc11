//! From optimal flows to pairs of rows, with ties settled by priority as in greedy matching.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Flow, Problem};
use crate::matching::Pairing;
use crate::neighbors::Workspace;
use crate::random::Priority;
use crate::{monitor, Lists, Row};

/// The row that fills place `place` of a group: each gets one pair before any gets a second.
fn member(group: &[Row], place: usize) -> Row {
    group[place % group.len()]
}

pub(super) fn pairs(
    mut problem: Problem,
    flows: &[Flow],
    priority: Priority,
    swapped: bool,
) -> Pairing {
    let mut load = vec![0; problem.index.points.len()];
    for flow in flows {
        load[flow.point as usize] += flow.amount;
    }
    for flow in flows {
        if load[flow.point as usize] as usize == problem.capacity(flow.point as usize) {
            problem.index.remove(flow.point as usize);
        }
    }
    let by_seeker =
        Lists::grouped(problem.seekers.len(), flows.iter().map(|&flow| (flow.seeker, flow)));
    let mut dealer = Dealer { problem: &problem, priority, load, workspace: Workspace::default() };
    let mut dealt = vec![0; problem.index.points.len()];
    let mut pairs = Vec::new();
    let mut tied_targets = Vec::new();
    for (seeker, flows) in by_seeker.iter().enumerate().filter(|(_, flows)| !flows.is_empty()) {
        monitor::checkpoint();
        let group = &problem.seekers[seeker];
        let (flows, has_rivals) = dealer.settle(group[0], flows);
        let total: usize = flows.iter().map(|flow| flow.amount as usize).sum();
        let mut place = 0;
        for flow in flows {
            let (point, amount) = (flow.point as usize, flow.amount as usize);
            let units = &problem.index.points[point];
            for _ in 0..amount {
                let (seeker_row, unit) =
                    (member(group, place), member(units, dealt[point] as usize));
                (place, dealt[point]) = (place + 1, dealt[point] + 1);
                let (pair, has_twins) = match swapped {
                    false => (
                        (seeker_row, unit),
                        units.len() > amount || (group.len() > 1 && amount > 1),
                    ),
                    true => (
                        (unit, seeker_row),
                        group.len() > 1
                            && (total > amount || units.len() > 1 || group.len() > total),
                    ),
                };
                pairs.push(pair);
                if has_rivals || has_twins {
                    tied_targets.push(pair.0);
                }
            }
        }
    }
    tied_targets.sort_unstable();
    tied_targets.dedup();
    Pairing { pairs, tied: tied_targets.len() }
}

struct Dealer<'a> {
    /// Its index holds only the points that the solver left with room.
    problem: &'a Problem<'a>,
    priority: Priority,
    load: Vec<u32>,
    workspace: Workspace,
}

impl Dealer<'_> {
    /// A seeker's flows, nearest first, and whether a point with room ties with the farthest.
    /// If so, the farthest pairs go to the best rows of all those points. No point with room can
    /// be nearer, since the flows are optimal.
    fn settle(&mut self, row: Row, flows: &[Flow]) -> (Vec<Flow>, bool) {
        let Problem { space, index, .. } = self.problem;
        let distance = |point: u32| space.distance(row, index.points[point as usize][0]);
        let mut flows = flows.to_vec();
        flows.sort_by_cached_key(|flow| distance(flow.point).to_bits());
        let last = flows[flows.len() - 1];
        let farthest = distance(last.point);
        let inner = flows.partition_point(|flow| distance(flow.point) < farthest);
        let open = index.within(row, farthest, &mut self.workspace);
        let mut points: Vec<u32> = open.iter().map(|neighbor| neighbor.point).collect();
        points.retain(|&point| distance(point) == farthest);
        if points.is_empty() || (points == [last.point] && inner + 1 == flows.len()) {
            return (flows, false);
        }
        let mut wanted = 0;
        for flow in flows.drain(inner..) {
            self.load[flow.point as usize] -= flow.amount;
            wanted += flow.amount;
            points.push(flow.point);
        }
        points.sort_unstable();
        points.dedup();
        let next = |point: u32, load: u32| {
            let (units, load) = (&index.points[point as usize], load as usize);
            let rank = self.priority.rank(member(units, load));
            (load < self.problem.capacity(point as usize)).then_some(Reverse((
                load / units.len(),
                rank,
                point,
            )))
        };
        let mut amounts = vec![0; points.len()];
        let mut queue: BinaryHeap<_> =
            points.iter().filter_map(|&point| next(point, self.load[point as usize])).collect();
        for _ in 0..wanted {
            let Reverse((_, _, point)) = queue.pop().expect("the released pairs fit again");
            amounts[points.partition_point(|&other| other < point)] += 1;
            self.load[point as usize] += 1;
            queue.extend(next(point, self.load[point as usize]));
        }
        let chosen = points.iter().zip(amounts).filter(|&(_, amount)| amount > 0);
        flows.extend(chosen.map(|(&point, amount)| Flow { point, amount, ..last }));
        (flows, true)
    }
}
