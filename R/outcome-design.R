# The outcome model's data: in the matched sample, and in all rows for the variances that need them.

outcome_design <- function(formula, matching, family) {
  terms <- formula_terms(formula, matching$data)
  source <- source_columns(terms, matching$data)
  terms <- with_matched_treatment(terms, source, matching)
  evaluate <- function(rows) evaluate_variables(terms, take_rows(source, rows), length(rows))
  sample <- matching$sample
  variables <- evaluate(sample$rows)
  complete <- complete_sample(matching, variables, sample$rows)
  if (!is.null(complete$note)) {
    sample <- complete$sample
    variables <- evaluate(sample$rows)
    check_complete(variables, "Fill them in, or drop those rows before matching.", sample$rows)
  }
  check_enough_sets(length(sample$sizes))
  regressors <- names(source) %in% names(variables)[-1]
  note_labelled_codes(source[regressors & !names(source) %in% names(matching$covariates)])
  variables[-1] <- as_predictors(variables[-1], sample$rows)
  response <- read_response(variables[[1]], names(variables)[1], family)
  check_response(response, names(variables)[1], family, sample$rows)
  check_not_treatment(response$values, variables, matching$treat[sample$rows])
  design <- design_columns(terms, variables, length(sample$rows))
  if (length(design$columns) == 0) {
    abort_no_regressors()
  }
  list(
    matching = matching,
    sample = sample,
    family = family,
    source = source,
    variables = variables,
    recipe = design_recipe(terms, variables, design),
    assign = design$assign,
    notes = complete$note,
    problem = model_problem(
      family, design, response, total_offset(terms, variables), sample$weights[sample$rows]
    )
  )
}

# A treatment such as `I(dose > median(dose))` must mean what it did in all rows.
with_matched_treatment <- function(terms, source, matching) {
  env <- environment(terms)
  swapped <- function(call) {
    if (!is.call(call) || !is_made_of_treatment(call, matching)) {
      return(call)
    }
    fixed <- with_fixed_summaries(call, source, length(matching$treat), env)
    if (follows_arm(on_failure(suppressWarnings(eval(fixed, source, env))), matching$treat)) {
      return(fixed)
    }
    as.call(c(call[[1]], lapply(as.list(call)[-1], swapped)))
  }
  if (is.call(matching$terms[[2]])) {
    attr(terms, "predvars") <- as.call(c(quote(list), lapply(term_variables(terms), swapped)))
  }
  terms
}

# An outcome that follows the arm is the treatment, unless the treatment is there to explain it.
check_not_treatment <- function(response, variables, treat) {
  if (follows_arm(response, treat) && !any(vapply(variables[-1], follows_arm, NA, treat))) {
    abort_treatment_as_outcome(names(variables)[1])
  }
}

model_problem <- function(family, design, response, offset, weights) {
  list(
    family = family$kernel,
    design = design$columns,
    response = response$values,
    offset = offset,
    weights = if (is.null(response$trials)) weights else weights * response$trials
  )
}

abort_no_regressors <- function() {
  abort(
    "no_variation",
    "The model has no regressor that is ever other than 0. Add one, or an intercept."
  )
}

# The fit's model on every row, with `weights` for each. A row is `available` unless it was
# discarded or the model cannot be evaluated there; the others hold zeros.
problem_on_all_rows <- function(fit, weights, recipe = fit$recipe) {
  size <- length(weights)
  variables <- suppressWarnings(recipe_variables(recipe, fit$source, size))
  response <- read_response(variables[[1]], names(variables)[1], fit$family)
  design <- design_columns(
    recipe$terms, lapply(variables, finite_or_missing), size, recipe$contrasts
  )
  problem <- model_problem(
    fit$family, design, response, total_offset(recipe$terms, variables), weights
  )
  numbers <- c(problem$design, problem[c("response", "offset", "weights")])
  faulty <- lapply(numbers, function(values) if (!is.finite(sum(values))) which(!is.finite(values)))
  faulty <- c(unlist(faulty, use.names = FALSE), out_of_range(response, fit$family))
  if (length(faulty)) {
    zeroed <- function(values) if (!is.null(values)) replace(values, faulty, 0)
    problem$design <- lapply(problem$design, zeroed)
    problem[c("response", "offset", "weights")] <- lapply(
      problem[c("response", "offset", "weights")], zeroed
    )
  }
  list(problem = problem, available = replace(located_units(fit$matching), faulty, FALSE))
}

finite_or_missing <- function(value) {
  if (is.double(value) && !is.finite(sum(value))) replace(value, is.infinite(value), NA) else value
}

# The units whose place in the matching's space is known and counts.
located_units <- function(matching) {
  matching$design$located %||% !matching$discarded
}
