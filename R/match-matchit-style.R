#' Match treated and control units
#'
#' Greedy, optimal or with-replacement matching. The search is exact, and memory is linear in the
#' number of rows. Arguments that `MatchIt::matchit()` also has keep their meaning and default.
#'
#' The *targets* are the units whose effect is wanted: the treated for the ATT, the controls for
#' the ATC, and everyone for the ATE. Each gets matches from the other arm, and forms a *set* with
#' them.
#'
#' @param formula `treatment ~ covariates`. The treatment has two values: 0, `FALSE` or a factor's
#'   first level is the control, and for other codings a message says which was taken.
#' @param data A data frame. The result keeps its own copy. Without it, variables are taken from
#'   where the formula was written, as inside `with()`.
#' @param method `"nearest"`: each target in turn takes the nearest unit. `"optimal"`: the most
#'   pairs that are possible, and among those the least total distance.
#' @param distance `"glm"` for a propensity score; `"mahalanobis"`, `"robust_mahalanobis"`
#'   (Rosenbaum's, on ranks), `"scaled_euclidean"` or `"euclidean"`; or a numeric vector, which is
#'   a score of your own and is taken as known.
#' @param link For `distance = "glm"`: `"logit"` or `"probit"` to match on the probability, and
#'   `"linear.logit"` or `"linear.probit"` to match on the index.
#' @param estimand `"ATT"`, `"ATC"` or, with replacement, `"ATE"`.
#' @param exact Variables that must be equal within a set, as a one-sided formula or column names.
#' @param mahvars Variables on which units are paired by Mahalanobis distance. The score then serves
#'   only `caliper`, `discard` and `m.order`.
#' @param discard Whom to drop for lying outside the other arm's range of scores: `"none"`,
#'   `"treated"`, `"control"` or `"both"`. Or a logical vector that marks the rows to drop.
#' @param replace Whether a unit may be a match in several sets.
#' @param m.order The order in which targets choose without replacement: `"largest"` or
#'   `"smallest"` score first, `"data"`, `"random"`, or `"closest"` pair first. The default is
#'   `"largest"` (`"smallest"` for the ATC) with a score, and `"data"` without.
#' @param caliper The greatest differences allowed in a pair, inclusive. An unnamed one is on the
#'   score or, without a score, on the distance in its own units. A named one is on that column. In
#'   raw units, values that are exactly a caliper apart as decimals are within it. On dates, times
#'   and durations it can be a [difftime()]; to give numbers too, put them all in a `list()`.
#' @param std.caliper Whether each caliper on a score or column is in standard deviations. A
#'   `difftime` never is.
#' @param ratio Matches wanted for each target. Greedy matching goes in rounds, so that every target
#'   gets a first match before any gets a second. Optimal matching counts pairs, so where controls
#'   are scarce one target may get two and another none. Partial sets are kept.
#' @param ties What to do when units are equally near. `"shuffle"`, the default without replacement,
#'   follows a fixed pseudo-random priority that is blind to how the file was sorted. `"all"`, the
#'   default with replacement, keeps them all and shares the weight. `"first"` takes the earliest
#'   row. Ties are exact, with no tolerance.
#' @param covariance For Mahalanobis and scaled Euclidean distances: `"pooled"` within the arms, as
#'   in MatchIt, or `"total"`, as in Stata and Matching.
#' @param seed A whole number that picks another priority for `ties = "shuffle"`, and fixes
#'   `m.order = "random"`. Without it, only a random order draws from R's generator. The default
#'   priority is one fixed order of the row numbers, so a simulation should pass a new `seed` in
#'   each run.
#' @param ... Must be empty.
#'
#' @section When the matching cannot be trusted:
#' Without replacement, controls run out where the probability of treatment exceeds
#' 1 / (1 + `ratio`), and the estimate is then biased in any sample size (Sävje 2022). A warning
#' comes when over a tenth of the targets lie there, and the matches' mean score lags behind theirs
#' by over 1.5 standard errors of a difference in means. Without an estimated score, this is judged
#' by a logit on the covariates of up to about 10,000 rows. Another warning comes when targets are
#' dropped, since the estimand is then the effect on those that remain.
#'
#' A caliper on the score hides that shortage. In the default order the pairs then sit at the
#' caliper's edge, all on one side, and the bias does not shrink as the sample grows. A warning
#' comes when the gaps share a sign and lag by as much. `m.order = "closest"` avoids it, and keeps
#' fewer targets.
#'
#' Where the covariates of a score predict the treatment perfectly, as a level that only one arm has
#' does, the score is all but 0 or 1 and the other units' scores are as they would be without those
#' rows. Targets there are discarded, with a warning. If a whole arm is predicted, it is an error.
#'
#' @return A `postmatch_matching`. These fields have one value for each row of `data`:
#'
#' * `treat`: 0 or 1.
#' * `weights`: 0 if unmatched and 1 for a target. For a match it is the sum of 1 / (matches in the
#'   set) over its sets, rescaled to a mean of 1. For the ATE it is 1 plus that sum, not rescaled.
#' * `distance`: the score, if there is one.
#' * `subclass`: the set, without replacement.
#' * `discarded`: whether `discard` dropped the row, or it is a target that the score separates.
#'
#' It also has `estimand`, `data`, `total_distance` (summed over all pairs) and `tied` (the number
#' of sets in which another unit was exactly as near as a match). Optimal matching also breaks ties
#' between whole matchings of equal total by `ties`, and `tied` does not count those.
#'
#' @seealso [balance()] and [plot.postmatch_matching()] to check it; [postmatch_lm()] and [ai_se()]
#'   to estimate an effect; [matched_data()] for the matched sample.
#' @examples
#' covariates <- treat ~ age + educ + black + hisp + marr + nodegree + re74 + re75
#' matchit_style(covariates, nsw_cps)
#' matchit_style(covariates, nsw_cps, method = "optimal", distance = "mahalanobis", ratio = 2)
#' matchit_style(covariates, nsw_cps, replace = TRUE, exact = ~black, caliper = c(1, age = 0.5))
#' @export
# nolint start: object_name_linter. These are MatchIt's names.
matchit_style <- function(formula, data, method = "nearest", distance = "glm", link = "logit",
                          estimand = "ATT", exact = NULL, mahvars = NULL, discard = "none",
                          replace = FALSE, m.order = NULL, caliper = NULL, std.caliper = TRUE,
                          ratio = 1, ties = NULL, covariance = "pooled", seed = NULL, ...) {
  # nolint end
  check_no_dots(...)
  check_given("formula")
  resolve_selections("exact", "mahvars")
  check_durations_kept(caliper, substitute(caliper))
  if (missing(data)) {
    data <- formula_data(formula)
  }
  metric <- distance_settings(distance, link, mahvars, covariance)
  plan <- matching_plan(method, estimand, replace, m.order, ratio, ties, seed, metric$has_score)
  data <- rust_deep_copy(as_plain_data(data))
  units <- read_units(formula, data, list(exact = exact, mahvars = mahvars), c(
    gather_columns(intersect(names(caliper), names(data)), data), list(distance = metric[["score"]])
  ))
  score <- matching_score(metric, units, plan)
  plan <- plan_for_units(plan, units$treat, score, discard)
  geometry <- matching_geometry(metric, units, score, plan, exact)
  geometry <- with_calipers(geometry, caliper, std.caliper, units, score, plan$discarded)
  matching <- new_matching(find_matches(geometry$space, plan), units, plan, geometry, score)
  matching$call <- match.call()
  matching$notes <- c(matching$notes, separated_targets_note(score))
  with_warnings(matching)
}

formula_data <- function(formula) {
  names <- if (inherits(formula, "formula")) all.vars(formula)
  treatment <- if (length(names)) get0(names[1], environment(formula))
  if (!is.atomic(treatment) || length(treatment) == 0) {
    abort("bad_argument", "The argument `data` is needed, and has no default.")
  }
  size <- c(NA, -length(treatment))
  columns <- gather_columns(
    names, structure(list(), class = "data.frame", row.names = size), environment(formula)
  )
  structure(columns, class = "data.frame", row.names = size)
}

# The treatment and the covariates of `formula`. `evaluate_together()` describes the rest.
read_units <- function(formula, data, selections = list(), more = NULL) {
  terms <- formula_terms(formula, data)
  if (!is.null(attr(terms, "offset"))) {
    abort(
      "bad_formula",
      "A matching formula cannot have an offset. Make it a covariate, or leave it out."
    )
  }
  columns <- source_columns(terms, data)
  variables <- evaluate_together(terms, columns, data, selections, more)
  treatment <- read_treatment(
    variables[[1]], names(variables)[1], attr(columns[[names(variables)[1]]], "labels")
  )
  covariates <- as_predictors(variables[-1])
  for (name in names(covariates)[names(covariates) %in% names(columns)]) {
    if (is.double(covariates[[name]])) {
      warn_if_identifier(covariates[[name]], name)
    }
  }
  note_labelled_codes(columns[names(columns) %in% names(covariates)])
  list(
    data = data,
    terms = terms,
    treat = treatment$treat,
    covariates = covariates,
    treatment = list(name = names(variables)[1], levels = treatment$levels)
  )
}

find_matches <- function(space, plan) {
  work <- length(plan$treat) *
    (length(space$coordinates) + plan$ratio) *
    (1 + 4 * (plan$method == "optimal"))
  found <- call_rust(
    rust_match, list(space = space, plan = plan), work,
    list(limit = function(failure) {
      abort(
        "limit",
        "So many matchings are equally good that the optimal one needs over ",
        thousands(failure$limit), " candidate pairs. Use `exact` in place of a caliper on a ",
        "covariate, or use `method = \"nearest\"`."
      )
    })
  )
  if (length(found$sample$rows) == 0) {
    abort(
      "nothing_matched",
      "No ", arm_nouns(plan$estimand)[["target"]], " has a match that `caliper`, `exact` and ",
      "`discard` allow. Widen the calipers, or match exactly on fewer variables."
    )
  }
  found
}

new_matching <- function(found, units, plan, geometry, score) {
  sample <- found$sample
  subclass <- if (set_kind(list(plan = plan, sample = sample)) == "disjoint") {
    structure(sample$set_of, levels = as.character(seq_along(sample$sizes)), class = "factor")
  }
  covariates <- c(units$covariates, geometry$variables)
  new_object(
    list(
      treat = units$treat, weights = sample$weights, distance = score$values, subclass = subclass,
      discarded = plan$discarded, estimand = plan$estimand, total_distance = found$total_distance,
      tied = found$tied, data = units$data, terms = units$terms, treatment = units$treatment,
      covariates = covariates[!duplicated(names(covariates))], sample = sample, plan = plan,
      space = geometry$space, design = geometry$design, score_model = score$model,
      notes = c(score$notes, geometry$notes)
    ),
    "postmatch_matching"
  )
}
