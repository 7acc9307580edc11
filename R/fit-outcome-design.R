# The outcome model's data: in the matched sample, and in all rows for the variances that need them.

# `given` is from `outcome_source()`.
outcome_design <- function(formula, given, family, settings) {
  check_not_survival(formula)
  design <- outcome_variables(formula, given, packs = TRUE)
  variables <- design$variables
  response <- read_response(variables[[1]], names(variables)[1], family)
  check_response(response, names(variables)[1], family, fitted_rows(design))
  check_not_treatment(response$values, variables, of_fitted(given$matching$treat, design))
  if (!is.null(design$panel)) {
    design$notes <- c(design$notes, unbalanced_note(given$matching, design$panel, design$sample))
  }
  with_problem(design, family, response, settings)
}

# A value of each unit, for each row of the model.
of_fitted <- function(values, design) {
  if (is.null(design$panel)) take_matched(values, design$sample) else values[fitted_units(design)]
}

# The `design` of `outcome_variables()`, with the `problem` for Rust and the `recipe` behind it.
with_problem <- function(design, family, response, settings) {
  terms <- design$terms
  widths <- term_widths(terms, design$variables)
  check_design_size(widths, names(widths), influence_rows(design, settings, sum(widths) + 1))
  columns <- model_columns(family, terms, design$variables, length(response$values))
  if (length(columns$columns) == 0) {
    abort_no_regressors()
  }
  weights <- of_fitted(design$sample$weights, design)
  c(
    design[names(design) != "terms"],
    list(
      family = family, recipe = design_recipe(terms, design$variables, columns),
      assign = columns$assign,
      is_within_sets = is_within_sets(
        design$variables, response$follow_up$stratum,
        (design$sample$stratum_of %||% design$sample$set_of)[fitted_units(design)]
      ),
      problem = model_problem(
        family, columns, response, total_offset(terms, design$variables), weights
      )
    )
  )
}

# The `variables` of the formula in the matched rows that have them all. `added` are more columns.
outcome_variables <- function(formula, given, added = NULL, packs = FALSE) {
  matching <- given$matching
  panel <- given$panel
  observed <- row_matching(matching, panel, formula)
  data <- observed$data
  for (name in names(added)) {
    data[[name]] <- added[[name]]
  }
  terms <- formula_terms(formula, data)
  source <- source_columns(terms, data)
  terms <- with_matched_treatment(terms, source, observed)
  evaluate <- function(rows) {
    evaluate_variables(terms, take_rows(source, rows), length(rows), packs = packs)
  }
  rows <- if (is.null(panel)) matching$sample$rows else which(is_used(given))
  check_enough_sets(length(rows))
  variables <- evaluate(rows)
  if (is.null(panel)) {
    complete <- complete_sample(matching, variables, rows)
  } else {
    complete <- complete_panel(matching, panel, variables, rows)
    panel$rows <- complete$rows
  }
  check_enough_sets(length(complete$sample$sizes))
  if (!is.null(complete$note)) {
    rows <- panel$rows %||% complete$sample$rows
    variables <- evaluate(rows)
    check_complete(variables, "Fill them in, or drop those rows before matching.", rows)
  }
  regressors <- names(source) %in% names(variables)[-1]
  note_labelled_codes(source[regressors & !names(source) %in% names(matching$covariates)])
  variables[-1] <- as_predictors(variables[-1], rows)
  design <- list(
    matching = matching, sample = complete$sample, panel = panel, terms = terms, source = source,
    variables = variables, notes = complete$note
  )
  with_whole_matching(design, given$subset)
}

# For each row of the data, whether it is matched and in any subset.
is_used <- function(given) {
  units <- given$panel$unit_of %||% TRUE
  replace(given$matching$weights[units] > 0, given$panel$left_out, FALSE)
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
    "The model has no regressor that tells the rows apart. Add one, such as the treatment."
  )
}
