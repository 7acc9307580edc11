# What the summary of each kind of result says.

describe <- function(result) {
  switch(
    class(result)[1],
    postmatch_ai = describe_ai(result),
    postmatch_block = describe_block(result),
    postmatch_cox = describe_cox(result),
    postmatch_survival = describe_survival(result),
    postmatch_effect = describe_effect(result),
    postmatch_two_sample = describe_two_sample(result),
    describe_fit(result)
  )
}

# The lines and notes of every result that rests on a matching.
describe_matched <- function(result, estimand = estimand_line(result$matching, result$sample),
                             more = NULL) {
  matching <- result$matching
  list(
    lines = c(
      Estimand = estimand,
      Treatment = if (matching$treatment$levels[2] != "1") treatment_line(matching),
      Matching = matching_line(matching),
      Sample = sample_line(matching, result$sample), more, `Std. errors` = result$variance$label
    ),
    notes = c(
      estimand_note(matching, result$sample), matching$notes, sampling_notes(matching),
      result$notes, result$variance$notes, tie_note(matching)
    )
  )
}

describe_fit <- function(result) {
  family <- result$family
  model <- if (inherits(result, "postmatch_lm")) {
    paste0("least squares, R-squared ", signif(r_squared(result), 3))
  } else {
    paste0(family$family, ", ", family$link, " link")
  }
  estimand <- paste0(
    "regression coefficients in the sample matched for the ", result$matching$estimand,
    if (dropped_targets(result$matching, result$sample) > 0) ", less the unmatched targets"
  )
  describe_matched(result, estimand, c(Rows = panel_line(result), Model = model))
}

describe_cox <- function(result) {
  treat <- result$matching$treat[fitted_units(result)]
  columns <- result$problem$design[result$solution$kept]
  is_marginal <- length(columns) == 1 && follows_arm(columns[[1]], treat) && !length(result$strata)
  estimand <- paste0(
    if (is_marginal) "the marginal hazard ratio" else "hazard ratios, conditional on the others",
    if (length(result$strata)) paste(" and on", enumerate(result$strata)),
    ", in the sample matched for the ", result$matching$estimand
  )
  more <- c(
    Rows = panel_line(result), Events = events_line(result$events),
    Model = paste0("Cox, with ", sub("^(.)", "\\U\\1", result$family$ties, perl = TRUE), "'s ties")
  )
  ratios <- exp(cbind(`Hazard ratio` = result$coefficients, confint(result)))
  c(describe_matched(result, estimand, more), list(tables = list(`Hazard ratios` = ratios)))
}

describe_survival <- function(result) {
  more <- c(
    Events = events_line(result$events),
    Censoring = paste0(
      if (length(result$causes)) paste0("the level ", quoted(result$causes[1]), ", "),
      "assumed independent of the event within each arm"
    )
  )
  intervals <- cbind(Estimate = result$coefficients, confint(result))
  c(describe_matched(result, more = more), list(tables = list(`Pointwise intervals` = intervals)))
}

panel_line <- function(result) {
  if (!is.null(result$panel)) {
    paste0(thousands(result$nobs), ", joined to the units by ", enumerate(result$panel$id))
  }
}

describe_effect <- function(result) {
  contrast <- gsub("_", " ", contrast_name(result$contrast), fixed = TRUE)
  description <- describe_matched(
    result, more = c(Contrast = paste(contrast, "of the average predictions of", result$outcome))
  )
  table <- result$means
  if (result$contrast != "difference") {
    ratios <- exp(cbind(result$coefficients, confint(result)))
    colnames(ratios)[1] <- if (result$contrast == "ratio") "Ratio" else "Odds ratio"
    table <- cbind(table, ratios)
  }
  c(description, list(tables = list(`Average predictions` = table)))
}

describe_ai <- function(result) {
  noun <- arm_nouns(result$matching$estimand)
  description <- describe_matched(
    result, paste0(estimand_line(result$matching, result$sample), ", in the ", result$target),
    c(
      Matches = paste0(
        "min ", thousands(result$matches[1]), ", max ", thousands(result$matches[2]), " for each ",
        noun[["target"]],
        if (set_kind(result$matching) != "strata") {
          paste0("; the most reused ", noun[["match"]], " is in ", counted(result$most_uses, "set"))
        }
      ),
      `Bias adjustment` = if (length(result$adjusted_for)) enumerate(result$adjusted_for, most = 12)
    )
  )
  if (result$variance$corrected) {
    table <- cbind(Before = sqrt(diag(result$uncorrected_vcov)), After = standard_errors(result))
    description$tables <- list(`Std. error and score correction` = table)
  }
  description
}

describe_block <- function(result) {
  describe_matched(
    result, paste0(estimand_line(result$matching, result$sample), ", in the ", result$target),
    c(Dependence = paste("up to", counted(result$dependence, "target"), "share one match"))
  )
}

describe_two_sample <- function(result) {
  settings <- result$settings
  estimators <- c(ols = "MSOLS", msii = "MSII", fm = paste("MSII-FM of degree", settings$degree))
  beside <- cbind(result$coefficients, MSOLS = result$msols, `MSOLS dispersion` = result$dispersion)
  colnames(beside)[1] <- "Corrected"
  list(
    lines = c(
      Estimand = paste(
        "regression coefficients, with", enumerate(rownames(result$noise)),
        "imputed from the donors"
      ),
      Estimator = paste0(estimators[[settings$method]], if (settings$donor_shared) ", variant B"),
      Matching = paste0(
        counted(settings$k, "donor"), " each, by ", covariate_distances[[settings$distance]],
        " on ", enumerate(result$by, most = 12)
      ),
      Sample = paste0(
        counted(result$nobs, "recipient"), " and ",
        counted(result$donors, if (settings$ties == "average") "averaged donor" else "donor"),
        "; the most used donor serves ", thousands(result$most_uses)
      ),
      `Noise share` = paste(
        signif(result$noise_share, 3), "(the corrected moment matrix is positive definite below 1)"
      ),
      `Std. errors` = result$variance$label
    ),
    tables = if (settings$method != "ols") {
      list(`MSOLS is not for inference` = beside)
    },
    notes = result$notes
  )
}
