# The correction for an estimated score (Abadie and Imbens 2016), and when it applies.

# `terms` holds the `influence` per use and where it is `available`. `estimator$obstacle` is the
# caller's own reason, if any, why the correction cannot be made.
with_score_correction <- function(variance, estimator, terms, settings) {
  matching <- estimator$matching
  requested <- isTRUE(settings$ps_adjust)
  if (is.null(matching$distance) && !requested) {
    return(variance)
  }
  skipped <- skipped_correction(estimator, settings)
  lacking <- if (is.null(skipped)) lacking_rows(matching, terms$available, estimator[["outcome"]])
  if (!is.null(skipped %||% lacking)) {
    return(without_correction(variance, skipped %||% lacking, requested, !is.null(lacking)))
  }
  # Where a target finds no match, the estimate does not depend on the score.
  terms$available[beyond_caliper(matching, estimator$sample, settings)] <- FALSE
  found <- score_corrected(variance$covariance, matching, terms, settings)
  variance$locally_corrected <- found$local$covariance
  is_local <- settings$ps_distance == "score"
  corrected <- if (is_local) found$local else found$searched %||% found$local
  # An effect follows its fit, so that the two agree on whether they are corrected.
  is_usable <- estimator$corrected %||% (is_local || corrected$is_plain)
  if (!is_usable) {
    reason <- "the corrected variance is not positive semi-definite, which small samples cause"
    return(without_correction(variance, reason, FALSE, TRUE))
  }
  variance <- as_corrected(variance, corrected$covariance, estimator, settings)
  variance$notes <- c(
    variance$notes, lost_gain_note(corrected$without_gain, estimator),
    if (is_local && isTRUE(found$is_noisy)) noisy_gain_note
  )
  variance
}

# Why the correction is off, or NULL if it is on.
skipped_correction <- function(estimator, settings) {
  if (isFALSE(settings$ps_adjust)) {
    return("`ps_adjust` is FALSE")
  }
  score_obstacle(estimator$matching) %||% estimator$obstacle %||%
    if (!isTRUE(settings$ps_adjust)) score_doubt(estimator$matching, estimator$sample, settings)
}

as_corrected <- function(variance, covariance, estimator, settings) {
  doubt <- score_doubt(estimator$matching, estimator$sample, settings)
  if (!is.null(doubt)) {
    note <- paste0(
      "The score correction was asked for, though ", doubt, " and its theory does not hold."
    )
    warn("score_correction", note)
    variance$notes <- c(variance$notes, note)
  }
  variance$uncorrected <- variance$covariance
  variance$covariance <- covariance
  variance$label <- paste0(variance$label, ", corrected for the estimated score")
  variance
}

noisy_gain_note <- paste0(
  "The score has many coefficients for its sample, so the gain from estimating it is reduced by ",
  "the noise in that gain."
)

lost_gain_note <- function(places, estimator) {
  if (length(places)) {
    paste0(
      "The gain from estimating the score would make the variance of ",
      code(estimator$names[estimator$kept][places]), " negative, and is left out of it. ",
      "That error is on the safe side."
    )
  }
}

without_correction <- function(variance, reason, requested, unexpected) {
  if (requested) {
    abort("invalid_variance", "`ps_adjust = TRUE` is not possible, as ", reason, ". Leave it out.")
  }
  note <- paste0("The error is not corrected for the estimation of the score, as ", reason, ".")
  if (unexpected) {
    warn("score_correction", note, " Set `ps_adjust = FALSE` to accept that.")
  }
  variance$notes <- c(variance$notes, note)
  variance
}

score_obstacle <- function(matching) {
  if (is.null(matching$distance)) {
    "the matching has no score"
  } else if (matching$plan$method == "none") {
    "no units were matched on it"
  } else if (isTRUE(matching$design$reestimated)) {
    "it was estimated again after `discard`, and is taken as known"
  } else if (is.null(matching$score_model)) {
    "the score was supplied, and is taken as known"
  }
}

# Why the paper's theory does not cover this matching, though the formula can be computed.
score_doubt <- function(matching, sample, settings) {
  design <- matching$design
  if (!design$on_score) {
    "units were paired on covariates"
  } else if (!is.null(sample$outside) && any(sample$outside)) {
    "the fit is to a subset"
  } else if (length(design$exact)) {
    "units were also matched exactly"
  } else if (any(nzchar(names(design$calipers)))) {
    "calipers on covariates also decided the pairs"
  } else if (length(design$antiexact) || any(design$calipers < 0)) {
    "some pairs were forbidden for being alike"
  } else if (isTRUE(design$lags)) {
    "the limits on the strata leave it out of balance"
  } else if (has_lost_targets(matching, sample, settings)) {
    "some targets were dropped"
  }
}

# In simulations the correction held with 2% of the targets dropped, and failed from 4% on. Without
# those beyond a caliper in its sums, it held with a quarter dropped and failed with half.
has_lost_targets <- function(matching, sample, settings) {
  dropped <- dropped_targets(matching, sample)
  if (dropped == 0 || settings$ps_distance != "score" || !shares_matches(matching)) {
    return(dropped > 0)
  }
  kept <- length(sample$sizes)
  beyond <- length(beyond_caliper(matching, sample, settings))
  dropped - beyond > 0.01 * kept || dropped > 0.1 * (kept + dropped)
}

# The targets that a caliper on the score left without a match, though any could be used again.
beyond_caliper <- function(matching, sample, settings) {
  is_covered <- settings$ps_distance == "score" && matching$design$on_score &&
    is_unlimited(matching$plan) && has_distance_caliper(matching)
  if (!is_covered) {
    return(integer())
  }
  is_target <- is_target_arm(matching$treat, matching$estimand)
  which(is_target & matching$weights == 0 & located_units(matching, sample))
}

lacking_rows <- function(matching, available, outcome) {
  rows <- if (!all(available)) which(!available & !matching$discarded)
  if (length(rows)) {
    paste0(
      "it needs ",
      outcome %||% "the outcome and every term of the model",
      " for unmatched units too, and ", counted(length(rows), "row"), " (", which_rows(rows), ") ",
      if (length(rows) == 1) "falls" else "fall", " short"
    )
  }
}

# The correction from `local` covariances and, if `ps_distance` asks for it, the `searched` one.
score_corrected <- function(covariance, matching, terms, settings) {
  model <- matching$score_model
  if (is.null(model[["coded"]]) && length(score_covariates(matching)) == 0) {
    return(list(local = list(covariance = covariance, is_plain = TRUE)))
  }
  input <- list(
    influence = terms$influence, covariance = covariance,
    covariates = if (settings$ps_distance != "score" && matching$estimand != "ATE") {
      searched_space(score_covariates(matching), matching, terms$available, settings$ps_distance)
    },
    estimand = matching$estimand, ratio = ceiling(matching$plan$ratio),
    local_size = max(neighbor_count(settings, matching), 1) + 1
  )
  call_with_neighbors(
    rust_score_correction, c(input, score_input(matching)), matching, terms$available,
    function(failure) {
      abort(
        "small_stratum",
        "The score correction needs ", counted(failure$wanted, "neighbour"), " for row ",
        failure$row, " in one arm, and there are ", failure$found, ". Set `ps_adjust = FALSE`."
      )
    }
  )
}

searched_space <- function(covariates, matching, available, distance) {
  space <- list(coordinates = covariates, weights = rep(1, length(covariates)))
  if (distance == "mahalanobis") {
    space <- fit_metric(
      covariates, "mahalanobis", "total",
      list(treat = matching$treat, discarded = matching$discarded, ties = "all")
    )
  }
  announce_long_search(space, matching$treat, available)
  space
}

# Coordinates that one core reads in a second of searching, and the wait that is worth a word.
search_speed <- 8e8
long_search <- 30

announce_long_search <- function(space, treat, available) {
  seconds <- function(work) work / search_speed / thread_count()
  # No search reads more than the scan of all pairs.
  if (seconds(sum(treat) / 8 * sum(1 - treat) * length(space$coordinates)) < long_search) {
    return(invisible())
  }
  input <- list(space = space, treat = treat, available = available)
  expected <- seconds(call_rust(rust_search_work, input, Inf)$work)
  if (expected >= long_search) {
    inform(
      "long_search",
      "Stata's correction for the score matches every unit on ",
      counted(length(space$coordinates), "covariate"), ", which may take about ",
      counted(ceiling(expected / 60), "minute"), " here. `ps_distance = \"score\"` needs no such ",
      "search, and `ai_se(variance = \"refined\")` uses it."
    )
  }
}
