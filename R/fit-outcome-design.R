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

abort_no_regressors <- function() {
  abort(
    "no_variation",
    "The model has no regressor that is ever other than 0. Add one, or an intercept."
  )
}
