# Terms such as `I(x - mean(x))` depend on the other rows. A model is fitted to the matched rows and
# evaluated again on others, so each term must come to mean the same in both.

# Replaces each part of `call` that summarises the data, such as `mean(x)`, by its value.
with_fixed_summaries <- function(call, columns, size, env) {
  for (place in seq_along(call)[-1]) {
    if (is.call(call[[place]]) && any(all.vars(call[[place]]) %in% names(columns))) {
      part <- call[[place]]
      value <- on_failure(suppressWarnings(eval(part, columns, env)))
      is_summary <- is.atomic(value) && !is.null(value) && NROW(value) != size
      call[[place]] <- if (is_summary) value else with_fixed_summaries(part, columns, size, env)
    }
  }
  call
}

# The rows of a fit's data that it uses, and the units that they belong to.
fitted_rows <- function(fit) {
  fit$panel$rows %||% fit$sample$rows
}

fitted_units <- function(fit) {
  fit$panel$unit_of[fit$panel$rows] %||% fit$sample$rows
}

# The fit's variables whose values change when they are evaluated among `rows`, as `rank(x)` does.
unstable_variables <- function(fit, rows) {
  terms <- fit$recipe$terms
  computed <- vapply(term_variables(terms), is.call, NA)
  if (!any(computed)) {
    return(character())
  }
  again <- suppressWarnings(evaluate_variables(terms, take_rows(fit$source, rows), length(rows)))
  places <- match(rows, fitted_rows(fit))
  again <- take_rows(again[computed], which(!is.na(places)))
  fitted <- take_rows(fit$variables[computed], places[!is.na(places)])
  names(fitted)[!are_same(again, fitted)]
}

# For each of two lists of variables, whether they agree but for rounding.
are_same <- function(variables, others) {
  same <- function(left, right, name) {
    isTRUE(all.equal(comparable(left, name), comparable(right, name), tolerance = 1e-9))
  }
  unlist(Map(same, variables, others, names(others)))
}

check_row_wise <- function(fit, rows) {
  unstable <- unstable_variables(fit, rows)
  if (length(unstable)) {
    abort(
      "unstable_term",
      code(unstable), " depends on which other rows are present, so the model cannot be ",
      "evaluated beyond the matched sample. Compute it as a column of the data first."
    )
  }
}
