//! Bindings for distances, matched sets and balance.

use extendr_api::prelude::*;
use nalgebra::DMatrix;
use postmatch_core::balance::{Balance, Comparison};
use postmatch_core::columns::rows_where;
use postmatch_core::matching::{Estimand, MatchedSets, Method, Order, Plan, SetKind, Ties};
use postmatch_core::neighbors::{Caliper, Covariance, Distance, Metric, Space};
use postmatch_core::ordering::Priority;
use postmatch_core::{parallel, Columns, Lists};

use crate::input::Input;
use crate::output::{indices, integers, matrix, numbers, positions};
use crate::run::{compute, respond, Outcome};

pub fn estimand(input: &Input) -> Estimand {
    input.choice(
        "estimand",
        &[("ATT", Estimand::Att), ("ATC", Estimand::Atc), ("ATE", Estimand::Ate)],
    )
}

pub fn distance(input: &Input) -> Distance {
    let covariance =
        input.choice("covariance", &[("pooled", Covariance::Pooled), ("total", Covariance::Total)]);
    match input.text("distance") {
        "euclidean" => Distance::Euclidean(input.numbers("weights").to_vec()),
        "scaled_euclidean" => Distance::ScaledEuclidean(covariance),
        "mahalanobis" => Distance::Mahalanobis(covariance),
        "robust_mahalanobis" => Distance::RankMahalanobis,
        other => panic!("`{other}` is no known distance"),
    }
}

/// What a [`Space`] borrows.
pub struct SpaceInput<'a> {
    coordinates: Columns<'a>,
    metric: Metric,
    calipers: Vec<Caliper<'a>>,
    max_distance: f64,
    strata: Option<Vec<u32>>,
}

impl<'a> SpaceInput<'a> {
    pub fn read(space: &'a Input) -> Self {
        let calipers =
            space.optional("caliper_values", Input::columns).map_or(Vec::new(), |values| {
                let calipers = values.iter().zip(space.numbers("caliper_widths"));
                calipers.map(|(values, &width)| Caliper { values, width }).collect()
            });
        Self {
            coordinates: space.columns("coordinates"),
            metric: match space.optional("transform", Input::matrix) {
                Some(transform) => Metric::Whitened(transform),
                None => Metric::Weighted(space.numbers("weights").to_vec()),
            },
            calipers,
            max_distance: space.optional("max_distance", Input::number).unwrap_or(f64::INFINITY),
            strata: space.optional("strata", Input::positions),
        }
    }

    pub fn space(&self) -> Space<'_> {
        let mut space = Space::new(self.coordinates.clone(), self.metric.clone());
        space.calipers.clone_from(&self.calipers);
        space.max_distance = self.max_distance;
        space.strata = self.strata.as_deref();
        space
    }
}

/// What a [`Plan`] borrows.
pub struct PlanInput<'a> {
    treated: Vec<bool>,
    eligible: Vec<bool>,
    estimand: Estimand,
    ratio: usize,
    method: Method<'a>,
}

impl<'a> PlanInput<'a> {
    pub fn read(plan: &'a Input) -> Self {
        let priority = match plan.text("ties") {
            "shuffle" => Priority::Shuffled { seed: plan.seed("tie_seed") },
            _ => Priority::Position,
        };
        let order = || match plan.text("order") {
            "data" => Order::Data,
            "largest" => Order::Largest(plan.numbers("score")),
            "smallest" => Order::Smallest(plan.numbers("score")),
            "random" => Order::Random { seed: plan.seed("order_seed") },
            "closest" => Order::Closest,
            other => panic!("`{other}` is no known order"),
        };
        let method = match (plan.flag("replace"), plan.text("method")) {
            (true, _) if plan.text("ties") == "all" => Method::WithReplacement(Ties::All),
            (true, _) => Method::WithReplacement(Ties::Broken(priority)),
            (false, "optimal") => Method::Optimal(priority),
            (false, _) => Method::Greedy(order(), priority),
        };
        let eligible = plan.flags("discarded").into_iter().map(|discarded| !discarded).collect();
        Self {
            treated: plan.flags("treat"),
            eligible,
            estimand: estimand(plan),
            ratio: plan.count("ratio"),
            method,
        }
    }

    pub fn plan(&self) -> Plan<'_> {
        let Self { estimand, ratio, method, .. } = *self;
        Plan { treated: &self.treated, eligible: &self.eligible, estimand, ratio, method }
    }
}

pub fn read_sets(input: &Input) -> MatchedSets {
    let sets = input.part("sets");
    MatchedSets {
        units: sets.count("units"),
        targets: sets.positions("targets"),
        list_of: sets.positions("list_of"),
        lists: Lists::from_parts(sets.offsets("list_starts"), sets.positions("list_cells")),
        cells: Lists::from_parts(sets.offsets("cell_starts"), sets.positions("cell_rows")),
    }
}

/// Runs `find`, and returns its sets with their weights and counts, and what else it found.
fn sample<T: Send>(
    input: &Input,
    estimand: Estimand,
    find: impl FnOnce() -> postmatch_core::Result<(MatchedSets, T)> + Send,
) -> Outcome<(List, T)> {
    let (sets, weights, rows, (most_uses, reused), kind, more) = compute(input, || {
        let (sets, more) = find()?;
        let ((weights, rows), (reuse, kind)) = parallel::join(
            || {
                let weights = sets.weights(estimand);
                let rows = rows_where(sets.units, |row| weights.of_units[row] > 0.0);
                (weights, rows)
            },
            || {
                let reuse = sets.reuse();
                (reuse, sets.kind(estimand, reuse.1))
            },
        );
        Ok((sets, weights, rows, reuse, kind, more))
    })?;
    let offsets = |starts: &[u32]| integers(starts.iter().map(|&start| start as i32));
    let code = |set: &Option<u32>| set.map_or(i32::MIN, |set| set as i32 + 1);
    let sample = list!(
        sets = list!(
            units = sets.units as i32,
            targets = positions(&sets.targets),
            list_of = positions(&sets.list_of),
            list_starts = offsets(sets.lists.starts()),
            list_cells = positions(sets.lists.items()),
            cell_starts = offsets(sets.cells.starts()),
            cell_rows = positions(sets.cells.items())
        ),
        weights = numbers(&weights.of_units),
        per_use = numbers(&weights.per_use),
        rows = positions(&rows),
        set_of = match kind {
            SetKind::Disjoint(sets) => integers(sets.iter().map(code)),
            SetKind::Shared => ().into(),
        },
        sizes = integers(sets.sizes().into_iter().map(|size| size as i32)),
        most_uses = most_uses as i32,
        reused = reused as i32
    );
    Ok((sample, more))
}

#[extendr]
fn rust_metric(input: Robj) -> List {
    respond(input, |input| {
        let (covariates, distance) = (input.columns("covariates"), distance(input));
        let (treated, discarded) = (input.flags("treat"), input.flags("discarded"));
        let order_free = input.flag("order_free");
        let fitted = compute(input, || {
            distance.fit(
                &covariates,
                &treated,
                &rows_where(treated.len(), |row| !discarded[row]),
                order_free,
            )
        })?;
        let (weights, transform) = match &fitted.metric {
            Metric::Weighted(weights) => (numbers(weights), ().into()),
            Metric::Whitened(transform) => (().into(), matrix(transform)),
        };
        let ranks =
            fitted.ranks.map(|ranks| List::from_values(Columns::of(&ranks).iter().map(numbers)));
        Ok(list!(
            used = indices(&fitted.used),
            ranks = ranks.map_or(().into(), Robj::from),
            weights = weights,
            transform = transform
        ))
    })
}

#[extendr]
fn rust_match(input: Robj) -> List {
    respond(input, |input| {
        let (space, plan) = (input.part("space"), input.part("plan"));
        let (space, plan) = (SpaceInput::read(&space), PlanInput::read(&plan));
        let (sample, (tied, total)) = sample(input, plan.estimand, || {
            let space = space.space();
            let matching = plan.plan().run(&space)?;
            let total = matching.sets.total_distance(&space);
            Ok((matching.sets, (matching.tied, total)))
        })?;
        Ok(list!(sample = sample, tied = tied as i32, total_distance = total))
    })
}

#[extendr]
fn rust_sets_from_pairs(input: Robj) -> List {
    respond(input, |input| {
        let pairs: Vec<_> =
            input.positions("targets").into_iter().zip(input.positions("matches")).collect();
        let units = input.count("units");
        Ok(sample(input, estimand(input), || Ok((MatchedSets::from_pairs(units, &pairs), ())))?.0)
    })
}

#[extendr]
fn rust_restrict_sets(input: Robj) -> List {
    respond(input, |input| {
        let (sets, available) = (read_sets(input), input.flags("available"));
        Ok(sample(input, estimand(input), || Ok((sets.restricted_to(&available), ())))?.0)
    })
}

#[extendr]
fn rust_pairs(input: Robj) -> List {
    respond(input, |input| {
        let (sets, space) = (read_sets(input), input.optional("space", Input::part));
        let space = space.as_ref().map(SpaceInput::read);
        let (matches, distances) = compute(input, || {
            let (targets, matches): (Vec<_>, Vec<_>) = (0..sets.len())
                .flat_map(|set| std::iter::repeat(sets.targets[set]).zip(sets.matches(set)))
                .unzip();
            let distances = space.as_ref().map(SpaceInput::space).map(|space| {
                parallel::tabulate(matches.len(), |pair| {
                    space.distance(targets[pair], matches[pair])
                })
            });
            Ok((matches, distances))
        })?;
        Ok(list!(
            matches = positions(&matches),
            distances = distances.map_or(().into(), |all| numbers(&all))
        ))
    })
}

#[extendr]
fn rust_balance(input: Robj) -> List {
    respond(input, |input| {
        let (columns, treated) = (input.columns("columns"), input.flags("treat"));
        let products: Vec<_> =
            input.indices("left").into_iter().zip(input.indices("right")).collect();
        let balance = Balance {
            treated: &treated,
            weights: input.numbers("weights"),
            estimand: estimand(input),
        };
        let (rows, sizes) = compute(input, || {
            Ok((balance.compare(&columns, &products), balance.effective_sizes()))
        })?;
        let cells = |row: &Comparison| {
            [
                row.means[1],
                row.means[0],
                row.standardized,
                row.normalized,
                row.variance_ratio,
                row.ecdf_mean,
                row.ecdf_max,
            ]
        };
        let table = |stage: usize| {
            matrix(&DMatrix::from_fn(rows.len(), 7, |i, j| cells(&rows[i][stage])[j]))
        };
        Ok(list!(before = table(0), after = table(1), effective_sizes = numbers(&sizes)))
    })
}

extendr_module! {
    mod matching;
    fn rust_metric;
    fn rust_match;
    fn rust_sets_from_pairs;
    fn rust_restrict_sets;
    fn rust_pairs;
    fn rust_balance;
}
