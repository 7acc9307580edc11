use postmatch_core::matching::{Method, Order};
use postmatch_core::ordering::sort_key;
use postmatch_core::Row;

use crate::cases::{sorted_pairs, Case};

/// The pairs, and the number of targets that passed over an equally near unit.
fn brute_force(case: &Case, order: Order) -> (Vec<(Row, Row)>, usize) {
    let (space, mut targets) = (case.space(), case.targets());
    let rank = |row: Row| case.priority.rank(row);
    match order {
        Order::Largest(score) => {
            targets.sort_by_key(|&row| (!sort_key(score[row as usize]), rank(row)))
        }
        Order::Smallest(score) => {
            targets.sort_by_key(|&row| (sort_key(score[row as usize]), rank(row)))
        }
        _ => {}
    }
    let candidates: Vec<_> =
        targets.iter().map(|&target| case.candidates(&space, target)).collect();
    let mut free = vec![true; case.treated.len()];
    let mut pairs = Vec::new();
    // For each target, the distances of its choices and whether an equal was left.
    let mut choices = vec![Vec::new(); targets.len()];
    for _ in 0..case.ratio {
        let mut waiting: Vec<usize> = (0..targets.len()).collect();
        loop {
            let best = |place: usize| {
                candidates[place].iter().copied().find(|&(_, row)| free[row as usize])
            };
            let mut offers = waiting.iter().filter_map(|&place| Some((place, best(place)?)));
            let next = match order {
                Order::Closest => offers.min_by_key(|&(place, (distance, _))| {
                    (distance.to_bits(), rank(targets[place]))
                }),
                _ => offers.next(),
            };
            let Some((place, (distance, unit))) = next else { break };
            free[unit as usize] = false;
            waiting.retain(|&other| other != place);
            pairs.push((targets[place], unit));
            let equal_left = candidates[place]
                .iter()
                .any(|&(other, row)| other == distance && free[row as usize]);
            choices[place].retain(|&(earlier, _)| earlier != distance);
            choices[place].push((distance, equal_left));
        }
    }
    pairs.sort_unstable();
    (pairs, choices.iter().filter(|made| made.iter().any(|choice| choice.1)).count())
}

#[test]
fn greedy_matching_equals_brute_force_in_every_order() {
    for seed in 0..600 {
        let case = Case::random(seed, if seed < 18 { 1500 } else { 150 });
        for order in
            [Order::Data, Order::Largest(&case.score), Order::Smallest(&case.score), Order::Closest]
        {
            let matching =
                case.plan(Method::Greedy(order, case.priority)).run(&case.space()).unwrap();
            assert_eq!(
                (sorted_pairs(&matching.sets), matching.tied),
                brute_force(&case, order),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_random_order_leaves_no_target_a_nearer_free_unit() {
    for seed in 0..120 {
        let case = Case::random(seed, 150);
        let space = case.space();
        let sets = case
            .plan(Method::Greedy(Order::Random { seed: 3 }, case.priority))
            .run(&space)
            .unwrap()
            .sets;
        assert!(sets.reuse().0 <= 1);
        let membership = sets.membership();
        for target in case.targets() {
            let own = |row: Row| {
                membership[row as usize].is_some()
                    && membership[row as usize] == membership[target as usize]
            };
            let candidates = case.candidates(&space, target);
            let got: Vec<f64> =
                candidates.iter().filter(|found| own(found.1)).map(|found| found.0).collect();
            assert_eq!(
                got.len(),
                membership[target as usize].map_or(0, |set| sets.matches(set as usize).count())
            );
            if let Some((free, _)) =
                candidates.iter().find(|found| membership[found.1 as usize].is_none())
            {
                assert!(
                    got.len() == case.ratio && got.iter().all(|distance| distance <= free),
                    "seed {seed}"
                );
            }
        }
    }
}
