# What the variances need of one of our own fits. `matched_variance()` describes the fields.

fit_estimator <- function(fit) {
  by_unit(row_estimator(by_row(fit)), fit)
}

row_estimator <- function(fit) {
  input <- list(model = fit$problem, fit = fit$solution)
  rank <- length(fit$solution$kept)
  is_cox <- fit$family$kernel == "cox"
  engine <- if (is_cox) rust_cox_influence else rust_influence
  influence <- function(...) call_rust(engine, c(input, list(...)), fit$nobs * rank)
  # The variance and the bias share one of these. Both are for the matched rows.
  delayedAssign("plain", influence())
  known <- NULL
  per_use <- function() {
    known <<- known %||% influence(
      treat = fit$matching$treat, rows = fit$sample$rows, weights = fit$sample$weights,
      per_use = fit$sample$per_use
    )$influence
  }
  delayedAssign(
    "effects", arm_columns(fit$problem$design[fit$solution$kept], fit$matching, fit$sample)
  )
  list(
    matching = fit$matching,
    sample = fit$sample,
    names = names(fit$coefficients),
    kept = fit$solution$kept,
    rank = rank,
    is_within_sets = fit$is_within_sets,
    least_squares = fit$family$kernel == "gaussian",
    effects = function() effects,
    regressors = c(all.vars(fit$recipe$terms[[3]]), names(fit$variables)[-1]),
    outcomes = if (!is_cox) list(fit$problem$response),
    levers = function() influence(levers = TRUE)$influence,
    # An estimator that replaces the function loses these shortcuts with it.
    influence = structure(
      function(clusters = NULL) if (is.null(clusters)) plain else influence(clusters = clusters),
      per_use = if (!is_cox) per_use, known_per_use = function() known
    ),
    influence_per_use = function(everyone) {
      rows <- seq_along(fit$matching$treat)
      if (length(fit$sample$rows) == length(rows) && !is_cox) {
        return(list(influence = per_use(), available = rep(TRUE, length(rows))))
      }
      if (everyone && reaches_unmatched(fit, rows)) {
        return(per_use_everywhere(fit, engine))
      }
      matched_per_use(plain$influence, fit$matching, fit$sample)
    },
    bootstrap = function(settings) {
      call_rust(rust_bootstrap, c(input, settings), fit$nobs * rank * settings$replications / 20)
    }
  )
}

# Whether some of the `rows` are unmatched, and the model can be evaluated in them.
reaches_unmatched <- function(fit, rows) {
  is_limited <- fit$family$kernel == "cox" && length(fit$separated) > 0
  length(fit$sample$rows) < length(rows) && !is_limited && !length(unstable_variables(fit, rows))
}

per_use_everywhere <- function(fit, engine) {
  everywhere <- problem_on_all_rows(fit, fit$sample$per_use[fit$matching$treat + 1L])
  input <- list(model = everywhere$problem, fit = fit$solution, risk_weights = fit$sample$weights)
  if (length(fit$separated)) {
    # A row at its limit has no influence, whether it was matched or not.
    limits <- inestimable_rows(fit, column_matrix(input$model$design))
    input$model$weights[c(limits, fit$sample$rows[fit$separated])] <- 0
  }
  work <- length(everywhere$available) * length(fit$solution$kept)
  per_use <- call_rust(engine, input, work)$influence
  if (!all_finite(per_use)) {
    faulty <- rows_with(per_use, Negate(is.finite))
    per_use[faulty, ] <- 0
    everywhere$available[faulty] <- FALSE
  }
  list(influence = per_use, available = everywhere$available)
}

# The influence per use in all rows, from the weighted influence of the matched ones.
matched_per_use <- function(influence, matching, sample) {
  input <- c(
    list(influence = influence, treat = matching$treat), sample[c("rows", "weights", "per_use")]
  )
  list(
    influence = call_rust(rust_per_use, input, length(influence))$influence,
    available = sample$weights > 0
  )
}

# The places of the treatment among the `columns` of a design. A model such as `y ~ g / treat` has
# it only in columns that are 0 throughout one arm.
arm_columns <- function(columns, matching, sample) {
  treat <- take_matched(matching$treat, sample)
  found <- vapply(columns, follows_arm, NA, treat, USE.NAMES = FALSE)
  # In a panel, the treatment's own column is the gap before treatment, and no effect.
  if (!any(found) || !is.null(matching$unit_of)) {
    is_within <- function(column) length(unique(treat[unpacked(column) != 0])) == 1
    within <- vapply(columns, is_within, NA)
    found <- if (any(within & !found)) within & !found else found
  }
  unname(which(found))
}

# The fit's model on every row, with `weights` for each. A row is `available` unless it was
# discarded or the model cannot be evaluated there; the others hold finite values.
problem_on_all_rows <- function(fit, weights, recipe = fit$recipe) {
  size <- length(weights)
  variables <- suppressWarnings(
    recipe_variables(recipe, fit$source, size, packs = is_packable(fit$family))
  )
  response <- read_response(variables[[1]], names(variables)[1], fit$family)
  design <- model_columns(
    fit$family, recipe$terms, lapply(variables, finite_or_missing), size, recipe$contrasts
  )
  problem <- model_problem(
    fit$family, design, response, total_offset(recipe$terms, variables), weights
  )
  fields <- c("response", "offset", "weights", names(response$follow_up))
  dense <- !vapply(problem$design, is_packed, NA)
  numbers <- c(problem$design[dense], problem[fields])
  faulty <- lapply(numbers, function(values) if (!all_finite(values)) which(!is.finite(values)))
  faulty <- c(unlist(faulty, use.names = FALSE), out_of_range(response, fit$family))
  if (length(faulty)) {
    zeroed <- function(values) if (!is.null(values)) replace(values, faulty, 0)
    problem$design[dense] <- lapply(problem$design[dense], zeroed)
    problem[fields] <- lapply(problem[fields], zeroed)
  }
  list(
    problem = problem, available = replace(located_units(fit$matching, fit$sample), faulty, FALSE)
  )
}
