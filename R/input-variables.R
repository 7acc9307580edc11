# From a formula to its evaluated variables: `model.frame()`, with our checks and without its cost.

source_columns <- function(terms, data) {
  env <- environment(terms) %||% baseenv()
  columns <- gather_columns(all.vars(attr(terms, "variables")), data, env)
  attr(columns, "choices") <- names(data)
  columns
}

# The variables of `terms` in `size` rows of `columns`. The attribute `predvars` holds the calls
# that evaluate `poly()` and its like in the same way on other rows. With `packs`, many columns of
# 0 and 1 come as bits.
evaluate_variables <- function(terms, columns, size, argument = "formula", packs = FALSE) {
  calls <- as.list(attr(terms, "predvars") %||% attr(terms, "variables"))[-1]
  variables <- stats::setNames(vector("list", length(calls)), variable_names(terms))
  env <- environment(terms) %||% baseenv()
  bits <- if (packs) sized(packed_numbers(terms, columns, size), size)
  variables[names(bits)] <- bits
  for (place in which(lengths(variables) == 0)) {
    name <- names(variables)[place]
    if (is.name(calls[[place]])) {
      check_found(name, columns, argument)
      value <- columns[[name]]
    } else {
      value <- evaluate_call(calls[[place]], name, columns, env, argument)
      calls[[place]] <- with_fixed_summaries(
        stats::makepredictcall(value, calls[[place]]), columns, size, env
      )
      value <- if (is.object(value)) unlabel(value, name) else value
    }
    if (length(value) != size && NROW(value) != size) {
      abort(
        "bad_column",
        code(name), " has ", counted(NROW(value), "value"), " for ", counted(size, "row"), "."
      )
    }
    variables[[place]] <- as_variable(value, name)
  }
  attr(variables, "predvars") <- as.call(c(quote(list), calls))
  variables
}

# A logical column is categorical in a model, and so is left as it is.
packed_numbers <- function(terms, columns, size) {
  is_number <- function(column) is.numeric(column) && length(column) == size
  as.list(packed_indicators(terms, Filter(is_number, columns), size))
}

check_found <- function(name, columns, argument) {
  if (is.null(columns[[name]])) {
    abort_absent(name, attr(columns, "choices"), argument)
  }
}

evaluate_call <- function(call, name, columns, env, argument) {
  on_failure(eval(call, with_value_labels(columns, call), env), function(error) {
    inputs <- columns[intersect(all.vars(call), names(columns))]
    for (absent in Filter(function(name) !exists(name, env), all.vars(call))) {
      check_found(absent, columns, argument)
    }
    check_complete(Filter(is.atomic, inputs), paste0(code(name), " cannot be computed with them."))
    text <- names(Filter(is.character, inputs))
    abort(
      "bad_formula",
      code(name), " cannot be computed: ", conditionMessage(error), ".",
      if (length(text)) paste0(" Note that ", code(text), " holds text.")
    )
  })
}

# Checks complete variables, and turns text into factors that have only the levels in use.
as_predictors <- function(variables, rows = NULL, as_labels = FALSE) {
  for (name in names(variables)[!are_cleared(variables)]) {
    value <- variables[[name]]
    if (is.double(value)) {
      check_magnitude(value, name, rows)
    } else if (!is.logical(value) && !is_packed(value)) {
      declared <- is.factor(value)
      if (
        !as_labels && !grepl("^(as[._])?(factor|ordered|cut|interaction)\\(", name, useBytes = TRUE)
      ) {
        check_labels(as.character(unique(value)), name, length(value), declared)
      }
      variables[[name]] <- if (declared) used_levels(value) else text_factor(value)
    }
  }
  variables
}

# Sorting text is slow. More levels than any model takes are identifiers, whose order is no matter.
text_factor <- function(value) {
  firsts <- match(value, value)
  is_first <- firsts == seq_along(value)
  if (sum(is_first) <= limits$levels || anyNA(value)) {
    return(factor(value, sort(value[is_first])))
  }
  structure(cumsum(is_first)[firsts], levels = value[is_first], class = "factor")
}

used_levels <- function(value) {
  if (all(tabulate(value, nlevels(value)) > 0)) value else droplevels(value)
}

# The complete, checked variables that an argument such as `exact` selects, and their terms.
selected_variables <- function(selection, data, name, rows = NULL, as_labels = FALSE) {
  terms <- selection_terms(selection, data, name)
  columns <- source_columns(terms, data)
  columns <- if (is.null(rows)) columns else take_rows(columns, rows)
  variables <- evaluate_variables(
    terms, columns, if (is.null(rows)) nrow(data) else length(rows), name
  )
  check_complete(variables, paste0("Drop or impute them, since ", code(name), " needs them."), rows)
  list(terms = terms, variables = as_predictors(variables, rows, as_labels))
}

# The variables of `terms` in all rows. One error names all that are incomplete: among them, among
# the variables of other `selections`, and among `more` columns.
evaluate_together <- function(terms, columns, data, selections, more) {
  others <- NULL
  for (name in names(selections)[!vapply(selections, is.null, NA)]) {
    others <- c(others, incomplete_variables(selections[[name]], data, name))
  }
  others <- c(others, more[lengths(more) == nrow(data)])
  check <- function(variables) {
    if (has_missing(variables) || length(others)) {
      variables <- c(variables, Filter(is.atomic, others))
      remedy <- "Drop or impute them before matching."
      check_complete(variables[!duplicated(names(variables))], remedy)
    }
  }
  variables <- withCallingHandlers(
    evaluate_variables(terms, columns, nrow(data)),
    # A term such as `poly(x, 2)` fails on missing values before the others are seen.
    postmatch_missing_values = function(error) check(Filter(is.atomic, columns))
  )
  check(variables)
  variables
}

# The variables of a selection, if any of its columns has a missing value.
incomplete_variables <- function(selection, data, name) {
  terms <- selection_terms(selection, data, name)
  columns <- source_columns(terms, data)
  if (anyNA(columns, recursive = TRUE)) evaluate_variables(terms, columns, nrow(data), name)
}
