#' Average effect from a regression after matching
#'
#' Predicts each target's outcome with and without treatment, averages both over the matched
#' targets, and compares the two averages. For the ATE they are weighted by the matching's weights.
#'
#' The error has the type and options of `fit`, and is corrected for the score if that is. It
#' includes the sampling of the covariates, which the usual delta method leaves out, so it is for
#' the effect in the population. This is the package's own extension: derived and checked by
#' simulation, not proved.
#'
#' A few targets that the model cannot predict in the other arm, as when only one arm has their
#' category, are left out of the average, with a warning. More than a tenth of them are an error.
#'
#' @param fit A result of [postmatch_lm()] or [postmatch_glm()] whose formula has the treatment, as
#'   a column or as an expression such as `I(dose > 0)`. Or such fits for several imputations.
#' @param contrast `"difference"`, `"ratio"` or `"odds_ratio"`. The two ratios are estimated on the
#'   log scale: `coef()`, `vcov()` and `confint()` are on that scale, and printing shows both.
#' @param by Variables that define subgroups of the targets, as a one-sided formula or column names.
#'   The subgroups' effects differ only as far as the model lets them, so interact the treatment
#'   with these variables, and match on them too. A warning names an interaction that is missing.
#'   A subgroup of one target gets `NA`.
#' @param ... Must be empty.
#'
#' @return A `postmatch_effect`, with the methods of [postmatch_result]. Its field `means` has the
#'   average predictions, with a row for each subgroup. With `by`, `heterogeneity` is Wald's F test
#'   that they all have the same effect, or `NA` if an interaction is missing. `plot()` draws a
#'   forest plot.
#' @examples
#' m <- matchit_style(treat ~ age + educ + re74 + re75, nsw_cps, exact = ~marr, replace = TRUE)
#' fit <- postmatch_glm(I(re78 > 0) ~ treat * (age + marr), m, binomial)
#' matched_effect(fit)
#' summary(matched_effect(fit, "ratio", by = ~marr))
#' @export
matched_effect <- function(fit, contrast = "difference", by = NULL, ...) {
  check_no_dots(...)
  check_given("fit")
  resolve_selections("by")
  if (inherits(fit, "mira")) {
    fit$analyses <- lapply(fit$analyses, function(one) matched_effect(one, contrast, by))
    return(fit)
  }
  whole <- check_fit(fit)
  if (inherits(whole, "postmatch_cox")) {
    abort(
      "bad_argument",
      "A Cox model gives no average outcome. Use `matched_survival()` for a difference in survival."
    )
  }
  fit <- by_row(whole, by)
  check_choice(contrast, c("difference", "ratio", "odds_ratio"))
  matching <- fit$matching
  rows <- if (matching$estimand == "ATE") fit$sample$rows else fit$sample$sets$targets
  switched <- with_treatment_switch(fit)
  arms <- counterfactual_designs(switched, rows)
  groups <- effect_groups(by, switched, rows, arms, contrast)
  counted <- which(!is.na(groups$codes))
  rows <- rows[counted]
  units <- c(
    take_arms(arms, counted, fit$solution$kept),
    list(
      family = fit$family$kernel, contrast = contrast,
      coefficients = unname(coef(fit, complete = FALSE)),
      weights = unit_uses(matching, fit$sample)[rows],
      groups = groups$codes[counted], group_count = length(groups$kept)
    )
  )
  effects <- average_effects(units)
  names <- if (is.null(by)) contrast_name(contrast) else groups$labels
  places <- match(seq_along(names), groups$kept)
  result <- new_object(
    list(
      call = match.call(),
      coefficients = stats::setNames(effects$estimates[places], names),
      nobs = fit$nobs,
      means = structure(
        effects$means[places, , drop = FALSE],
        dimnames = list(groups$labels, c("Untreated", "Treated"))
      ),
      contrast = contrast,
      outcome = names(fit$variables)[1],
      outcome_range = range(fit$problem$response),
      matching = whole$matching,
      sample = whole$sample,
      notes = c(fit$notes, groups$notes, panel_effect_note(whole, by))
    ),
    c("postmatch_effect", "postmatch_result")
  )
  estimator <- by_unit(effect_estimator(fit, units, rows, effects), whole)
  estimator[c("names", "kept")] <- list(names, groups$kept)
  result <- with_variance(result, matched_variance(estimator, fit$variance$settings))
  result$heterogeneity <- if (length(groups$kept) > 1) heterogeneity_test(result, groups)
  with_bias(result, estimator)
}

# Wald's test that all subgroups have one effect. It is NA if the model cannot tell them apart: a
# link then makes them differ by itself.
heterogeneity_test <- function(effect, groups) {
  estimates <- coef(effect, complete = FALSE)
  covariance <- vcov(effect, complete = FALSE)
  contrasts <- diff(diag(length(estimates)))
  spread <- eigen(contrasts %*% covariance %*% t(contrasts), symmetric = TRUE)
  kept <- spread$values > 1e-10 * max(diag(covariance)) & !groups$lacks_interaction
  parts <- drop(crossprod(spread$vectors, contrasts %*% estimates))^2 / spread$values
  statistic <- if (any(kept)) mean(parts[kept]) else NA_real_
  df <- df.residual(effect)
  data.frame(
    statistic = statistic, df = sum(kept), df.residual = df,
    p.value = stats::pf(statistic, max(sum(kept), 1), df, lower.tail = FALSE)
  )
}

panel_effect_note <- function(fit, by) {
  if (is.null(by) && anyDuplicated(fitted_units(fit))) {
    paste0(
      "This compares the arms over all rows of the panel, before treatment too. A difference in ",
      "differences is the fit's interaction, and `by` gives each period's gap."
    )
  }
}

contrast_name <- function(contrast) {
  if (contrast == "difference") contrast else paste0("log_", contrast)
}

check_fit <- function(fit) {
  if (!inherits(fit, "postmatch_fit")) {
    bad_argument("fit", "a result of `postmatch_lm()` or `postmatch_glm()`", fit)
  }
  opened(fit)
}

average_effects <- function(units, influence = NULL, ...) {
  call_rust(
    rust_effects, list(units = units, influence = influence, ...),
    length(units$groups) * as.double(length(units$treated)),
    memory = 3 * influence_shape(influence)[1] * units$group_count,
    failures = list(
      undefined_contrast = function(failure) {
        abort(
          "bad_argument",
          "The contrast \"", units$contrast, "\" needs average predictions ",
          if (units$contrast == "ratio") "above 0" else "between 0 and 1",
          ", and they are not. Use \"difference\"."
        )
      }
    )
  )
}

# The fit's estimator, with each influence and draw carried through to the effects.
effect_estimator <- function(fit, units, rows, effects) {
  base <- row_estimator(fit)
  places <- match(rows, fit$sample$rows)
  estimator <- base
  estimator$df <- df.residual(fit)
  estimator$effects <- function() seq_along(effects$estimates)
  estimator$corrected <- fit$variance$corrected
  estimator$levers <- function() influence_times(base$levers(), effects$gradients)
  estimator$spread_variances <- function() base$spread_variances(effects$gradients)
  estimator$influence <- function(clusters = NULL) {
    terms <- base$influence(clusters)
    list(
      influence = average_effects(
        units, influence = terms$influence, rows = places, per_use = units$weights
      )$influence,
      df = if (!is.null(clusters)) {
        combination_df(fit, zapsmall(t(effects$gradients * standard_errors(fit)[base$kept])))
      }
    )
  }
  estimator$influence_per_use <- function(everyone) {
    terms <- base$influence_per_use(everyone)
    terms$influence <- average_effects(
      units, influence = terms$influence, rows = rows, per_use = rep(1, length(rows))
    )$influence
    terms
  }
  estimator$bootstrap <- function(settings) {
    base$bootstrap(c(settings, list(units = units, rows = places)))
  }
  estimator
}
