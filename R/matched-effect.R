#' Average effect from a regression after matching
#'
#' Predicts each target's outcome with and without treatment, averages both over the matched
#' targets, and compares the two averages. For the ATE they are weighted by the matching's weights.
#'
#' The error has the type and options of `fit`. It includes the sampling of the covariates, which
#' the usual delta method leaves out, so it is for the effect in the population. This is the
#' package's own extension: derived and checked by simulation, not proved.
#'
#' @param fit A result of [postmatch_lm()] or [postmatch_glm()] whose formula has the treatment.
#' @param contrast `"difference"`, `"ratio"` or `"odds_ratio"`. The two ratios are estimated on the
#'   log scale: `coef()`, `vcov()` and `confint()` are on that scale, and printing shows both.
#' @param by Variables that define subgroups of the targets, as a one-sided formula or column names.
#'   The subgroups' effects differ only as far as the model lets them, so interact the treatment
#'   with these variables, and match on them too.
#' @param ... Must be empty.
#'
#' @return A `postmatch_effect`, with the methods of [postmatch_result]. Its field `means` has the
#'   average predictions, with a row for each subgroup.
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
  check_fit(fit)
  check_choice(contrast, c("difference", "ratio", "odds_ratio"))
  matching <- fit$matching
  rows <- if (matching$estimand == "ATE") fit$sample$rows else fit$sample$sets$targets
  groups <- effect_groups(by, matching, rows)
  units <- c(
    counterfactual_designs(fit, rows),
    list(
      family = fit$family$kernel, contrast = contrast,
      coefficients = unname(coef(fit, complete = FALSE)), weights = fit$sample$weights[rows],
      groups = groups$codes, group_count = length(groups$labels)
    )
  )
  effects <- average_effects(units)
  names <- if (is.null(by)) contrast_name(contrast) else groups$labels
  result <- new_object(
    list(
      call = match.call(),
      coefficients = stats::setNames(effects$estimates, names),
      nobs = fit$nobs,
      means = structure(effects$means, dimnames = list(groups$labels, c("Untreated", "Treated"))),
      contrast = contrast,
      outcome = names(fit$variables)[1],
      matching = matching,
      sample = fit$sample,
      notes = fit$notes
    ),
    c("postmatch_effect", "postmatch_result")
  )
  with_variance(
    result, matched_variance(effect_estimator(fit, units, rows, effects), fit$variance$settings)
  )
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

effect_groups <- function(by, matching, rows) {
  if (is.null(by)) {
    return(list(codes = rep(1L, length(rows)), labels = "All"))
  }
  variables <- selected_variables(by, matching$data, "by", rows, as_labels = TRUE)$variables
  codes <- group_codes(variables)
  remedy <- "Group the values of `by`, as with `cut()`."
  check_limit(max(codes), "columns", "`by` makes", remedy)
  check_limit(
    max(codes) * as.double(length(matching$treat)), "values", "`by` makes a matrix of", remedy
  )
  labels <- group_labels(variables, match(seq_len(max(codes)), codes))
  if (any(tabulate(codes) < 2)) {
    abort(
      "too_few_sets",
      "The subgroup ", quoted(labels[tabulate(codes) < 2]), " has a single target. ", remedy
    )
  }
  list(codes = codes, labels = labels)
}

# The design and offset of `rows` in each arm.
counterfactual_designs <- function(fit, rows) {
  matching <- fit$matching
  name <- intersect(
    all.vars(matching$terms[[2]]), intersect(names(fit$source), all.vars(fit$recipe$terms[[3]]))
  )
  values <- if (length(name) == 1) fit$source[[name]]
  if (!is.atomic(values) || length(unique(values)) != 2) {
    abort(
      "bad_formula",
      "The model must have the treatment ", code(matching$treatment$name),
      " among its regressors, as a column of the data with two values."
    )
  }
  check_row_wise(fit, rows)
  warn_if_made_from_treatment(fit, name)
  columns <- take_rows(fit$source, rows)
  arms <- lapply(0:1, function(arm) {
    assigned <- values[rep(match(arm, matching$treat), length(rows))]
    design <- new_design(fit, replace(columns, name, list(assigned)), length(rows))
    unknown <- c(
      incomplete_rows(design$columns),
      if (anyNA(fit$coefficients)) inestimable_rows(fit, column_matrix(design$columns))
    )
    if (length(unknown)) {
      abort(
        "not_estimable",
        "The model cannot predict ", which_rows(rows[unknown]), " in the other arm, as that needs ",
        "an aliased coefficient or an undefined term. Merge the categories that only one arm has."
      )
    }
    list(design$columns[fit$solution$kept], design$offset)
  })
  stats::setNames(
    c(arms[[1]], arms[[2]]), c("untreated", "untreated_offset", "treated", "treated_offset")
  )
}

# An interaction that was made beforehand would not change with the treatment.
warn_if_made_from_treatment <- function(fit, treatment) {
  rows <- fit$sample$rows
  others <- intersect(setdiff(all.vars(fit$recipe$terms[[3]]), treatment), names(fit$source))
  in_one_arm <- function(column) {
    is.numeric(column) && is.null(dim(column)) &&
      sum(tapply(column[rows] != 0, fit$matching$treat[rows], any, na.rm = TRUE)) == 1
  }
  suspects <- names(Filter(in_one_arm, fit$source[others]))
  if (length(suspects)) {
    warn(
      "fixed_interaction",
      code(suspects), " is 0 throughout one arm, and stays as it is when the treatment is ",
      "switched. If it is an interaction with the treatment, write that in the formula instead."
    )
  }
}

average_effects <- function(units, ...) {
  call_rust(
    rust_effects, list(units = units, ...), length(units$groups) * length(units$treated),
    list(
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
  base <- fit_estimator(fit)
  places <- match(rows, fit$sample$rows)
  estimator <- base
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
