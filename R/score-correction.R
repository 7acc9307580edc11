# The correction for an estimated score (Abadie and Imbens 2016), and when it applies.

# `terms` holds the `influence` per use and where it is `available`. `estimator$obstacle` is the
# caller's own reason, if any, why the correction cannot be made.
with_score_correction <- function(variance, estimator, terms, settings) {
  matching <- estimator$matching
  requested <- isTRUE(settings$ps_adjust)
  if (is.null(matching$distance) && !requested) {
    return(variance)
  }
  obstacle <- score_obstacle(matching) %||% estimator$obstacle
  doubt <- score_doubt(matching, estimator$sample)
  skipped <- if (isFALSE(settings$ps_adjust)) {
    "`ps_adjust` is FALSE"
  } else {
    obstacle %||% if (!requested) doubt
  }
  lacking <- if (is.null(skipped)) lacking_rows(matching, terms$available, estimator$outcome)
  if (!is.null(skipped %||% lacking)) {
    return(without_correction(variance, skipped %||% lacking, requested, !is.null(lacking)))
  }
  if (!is.null(doubt)) {
    variance$notes <- c(
      variance$notes,
      paste0("The score correction was asked for, though ", doubt, " and its theory does not hold.")
    )
    warn("score_correction", variance$notes[length(variance$notes)])
  }
  corrected <- score_corrected(variance$covariance, matching, terms, settings)
  if (is.null(corrected)) {
    reason <- "the corrected variance is not positive semi-definite, which small samples cause"
    return(without_correction(variance, reason, FALSE, TRUE))
  }
  variance$uncorrected <- variance$covariance
  variance$covariance <- corrected
  variance$label <- paste0(variance$label, ", corrected for the estimated score")
  variance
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
  } else if (is.null(matching$score_model)) {
    "the score was supplied, and is taken as known"
  }
}

# Why the paper's theory does not cover this matching, though the formula can be computed.
score_doubt <- function(matching, sample) {
  design <- matching$design
  if (!design$on_score) {
    "units were paired on covariates"
  } else if (length(design$exact)) {
    "units were also matched exactly"
  } else if (any(nzchar(names(design$calipers)))) {
    "calipers on covariates also decided the pairs"
  } else if (dropped_targets(matching, sample) > 0) {
    "some targets were dropped"
  }
}

lacking_rows <- function(matching, available, outcome) {
  rows <- which(!available & !matching$discarded)
  if (length(rows)) {
    paste0(
      "it needs ",
      outcome %||% "the outcome and every term of the model",
      " for unmatched units too, and ", counted(length(rows), "row"), " (", which_rows(rows), ") ",
      if (length(rows) == 1) "falls" else "fall", " short"
    )
  }
}

# The corrected covariance, or NULL if that is not positive semi-definite.
score_corrected <- function(covariance, matching, terms, settings) {
  model <- matching$score_model
  covariates <- model$design[setdiff(names(model$design)[model$fit$kept], "(Intercept)")]
  if (length(covariates) == 0) {
    return(covariance)
  }
  space <- list(coordinates = covariates, weights = rep(1, length(covariates)))
  if (settings$ps_distance == "mahalanobis") {
    space <- fit_metric(
      covariates, "mahalanobis", "total",
      list(treat = matching$treat, discarded = matching$discarded, ties = "all")
    )
  }
  input <- list(
    influence = terms$influence, covariance = covariance, covariates = space, fit = model$fit,
    design = model$design, family = link_family(model$link), estimand = matching$estimand,
    ratio = ceiling(matching$plan$ratio),
    local_size = max(neighbor_count(settings, matching), 1) + 1
  )
  call_with_neighbors(
    rust_score_correction, input, matching, terms$available,
    function(failure) {
      abort(
        "small_stratum",
        "The score correction needs ", counted(failure$wanted, "neighbour"), " for row ",
        failure$row, " in one arm, and there are ", failure$found,
        ". Set `ps_adjust = FALSE`."
      )
    }
  )$covariance
}
