# The two variances of `ai_se()`: the published one, and this package's refinement of it.

# The matching estimator as `matched_variance()` describes an estimator.
matching_estimator <- function(estimate, matching, outcomes, adjustment, target) {
  sample <- outcomes$sample
  rows <- sample$rows
  uses <- unit_uses(matching, sample)
  terms <- list(
    influence = estimate$influence, available = outcomes$available,
    levers = (2 * matching$treat - 1) / (sum(uses) / 2)
  )
  if (!is.null(adjustment)) {
    input <- list(
      outcomes = outcomes$values, adjustment = adjustment, treat = matching$treat, uses = uses,
      estimand = matching$estimand, target = target
    )
    terms <- call_rust(rust_adjusted_influence, input, length(uses) * length(adjustment))
    terms$available <- outcomes$available & attr(adjustment, "known")
  }
  count <- length(outcomes$values)
  list(
    matching = matching, sample = sample, names = names(outcomes$values), kept = seq_len(count),
    rank = max(2, 2 * length(adjustment)), effects = function() seq_len(count), target = target,
    adjusted = !is.null(adjustment), available = outcomes$available,
    outcome = if (is.null(adjustment)) code(names(outcomes$values)),
    obstacle = if (target == "sample") "the target is the sample effect",
    regressors = attr(adjustment, "inputs"),
    remedies = c(
      lacking = "set `bias_adjust = TRUE`", curved = "add squares and products to `bias_adjust`"
    ),
    outcomes = take_rows(outcomes$values, rows),
    levers = function() matrix(uses[rows] * terms$levers[rows], length(rows), count),
    # What the adjustment has removed is no longer bias.
    influence = function(...) {
      list(
        influence = uses[rows] * (estimate$adjusted %||% estimate$influence)[rows, , drop = FALSE]
      )
    },
    influence_per_use = function(...) {
      replace(terms, "influence", list(restrained(terms$influence, sample)))
    }
  )
}

published_variance <- function(estimate, estimator, settings) {
  variance <- list(
    covariance = estimate$covariance,
    df = Inf,
    label = abadie_imbens_label(neighbor_count(settings, estimator$matching)),
    notes = borrowed_neighbors_note(estimate$borrowers, estimator$matching)
  )
  if (estimator$adjusted) {
    estimator$obstacle <- estimator$obstacle %||%
      "the bias adjustment already removes what it would"
  }
  terms <- list(influence = estimate$influence, available = estimator$available)
  with_score_correction(variance, estimator, terms, settings)
}

refined_variance <- function(estimate, estimator, settings) {
  settings$event_floor <- TRUE
  is_plain <- !estimator$adjusted && set_kind(estimator$matching) != "strata" &&
    identical(estimator$influence_per_use(TRUE)$influence, estimate$influence)
  if (!is_plain) {
    return(abadie_imbens_variance(estimator, settings))
  }
  refined(published_variance(estimate, estimator, settings), estimator, estimate$df, settings)
}

# Says so if the refined interval is over a tenth wider or narrower than the `published` one.
refinement_note <- function(published, estimate, estimator, settings, call) {
  settings[c("ps_distance", "event_floor")] <- list("score", TRUE)
  other <- suppressMessages(suppressWarnings(tryCatch(
    # The published correction has computed ours too.
    if (is.null(published$locally_corrected)) {
      refined_variance(estimate, estimator, settings)
    } else {
      refined(list(covariance = published$locally_corrected), estimator, estimate$df, settings)
    },
    postmatch_error = function(error) NULL
  )))
  widths <- function(variance) stats::qt(0.975, variance$df) * sqrt(diag(variance$covariance))
  changes <- widths(other %||% published) / widths(published) - 1
  worst <- which.max(abs(changes))
  if (length(worst) && abs(changes[worst]) > 0.1) {
    call$ps_distance <- NULL
    call$variance <- "refined"
    # A call made through `do.call()` or `lapply()` cannot be typed again.
    is_typed <- is.language(call[[1]]) && "ai_se" %in% all.names(call[[1]]) &&
      !any(startsWith(all.names(call), ".."))
    text <- if (is_typed) deparse(call, 500, nlines = 2)
    paste0(
      "This is the published interval. This package's refined one, which covers better on hard ",
      "designs, is ",
      if (is.finite(changes[worst])) paste0(percent(abs(changes[worst])), " "),
      if (changes[worst] > 0) "wider" else "narrower", " for ", code(estimator$names[worst]), ": `",
      if (length(text) == 1) text else "ai_se(..., variance = \"refined\")", "`."
    )
  }
}
