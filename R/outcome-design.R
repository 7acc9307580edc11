# The outcome model's data: in the matched sample, and in all rows for the variances that need them.

outcome_design <- function(formula, matching, family) {
  terms <- formula_terms(formula, matching$data)
  source <- source_columns(terms, matching$data)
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

check_enough_sets <- function(count, noun = "matched set") {
  if (count < 2) {
    abort(
      "too_few_sets",
      "A standard error needs at least two ", noun, "s, and there ",
      if (count == 1) "is one" else "are none", ". Use more data, or loosen the matching."
    )
  }
}

# The matched sample without the rows in which `variables` are missing. They have one value for
# each of `rows`. If any matched row is dropped, there is a warning and a `note`.
complete_sample <- function(matching, variables, rows) {
  missing <- incomplete_rows(variables)
  matched <- if (length(missing)) matching$weights[rows] > 0
  missing <- rows[missing[matched[missing]]]
  if (length(missing) == 0) {
    return(list(sample = matching$sample))
  }
  size <- length(matching$treat)
  input <- list(
    sets = matching$sample$sets,
    available = replace(rep(TRUE, size), missing, FALSE),
    estimand = matching$estimand
  )
  sample <- call_rust(rust_restrict_sets, input, size)
  lost <- length(matching$sample$sizes) - length(sample$sizes)
  names <- names(Filter(function(value) any(matched[rows_with(value, is.na)]), variables))
  note <- paste0(
    code(names, last = "or"), " is missing in ", counted(length(missing), "matched row"), " (",
    which_rows(missing), "). Dropped: those rows, and ", counted(lost, "set"),
    " left with one arm. In other sets the remaining matches share the weight.",
    if (matching$estimand == "ATE") arm_losses(matching, sample)
  )
  if (length(sample$sizes) < 2) {
    abort(
      "too_few_sets",
      note, " That leaves fewer than two sets. Fill in the values, or bring them in with `data`."
    )
  }
  warn("missing_outcomes", note)
  list(sample = sample, note = note)
}

arm_losses <- function(matching, sample) {
  targets <- function(sample) tabulate(matching$treat[sample$sets$targets] + 1, 2)
  lost <- 1 - targets(sample) / targets(matching$sample)
  paste0(
    " As targets, ", percent(lost[2]), " of the treated and ", percent(lost[1]), " of the ",
    "controls are lost, which tilts the ATE towards the effect on the arm that lost less."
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
