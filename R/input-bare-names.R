# Arguments that select variables, given without the `~` or the quotes.

# Makes a formula of each named argument that was given bare column names, as in `exact = sex` or
# `c(sex, log(age))`. Code that gives a formula, column names or a flag keeps that meaning.
resolve_selections <- function(..., .frame = parent.frame(), .caller = parent.frame(2)) {
  for (name in c(...)) {
    given <- eval(call("substitute", as.name(name)), .frame)
    if (!is.language(given) || length(all.vars(given)) == 0) {
      next
    }
    value <- selection_value(name, .frame, given)
    if (!is_selection(value) && (is.function(value) || is_bare(given))) {
      assign(name, bare_formula(given, value, .caller), .frame)
    }
  }
}

bare_formula <- function(given, value, caller) {
  formula <- stats::as.formula(call("~", as_sum(given)), caller)
  # `selection_terms()` makes sure that a column of this name does not hide other values.
  attr(formula, "held") <- if (is.name(given) && is.atomic(value)) value
  formula
}

# A formula of one column as that column's name. Anything else stays as it is.
one_column <- function(selection) {
  is_one <- inherits(selection, "formula") && length(selection) == 2 && is.name(selection[[2]])
  if (is_one) as.character(selection[[2]]) else selection
}

is_joining <- function(given) {
  is.call(given) && deparse1(given[[1]]) %in% c("c", "+")
}

is_bare <- function(given) {
  is.name(given) || (is_joining(given) && all(vapply(as.list(given)[-1], is_bare, NA)))
}

as_sum <- function(given) {
  if (is_joining(given)) {
    return(Reduce(function(left, right) call("+", left, right), lapply(given[-1], as_sum)))
  }
  if (is_string(given)) as.name(given) else given
}

# The argument's value, or a function where its names mean nothing, or a function, outside the data.
selection_value <- function(name, frame, given) {
  on_failure(suppressWarnings(get(name, frame)), function(error) {
    # Inside a function, a name can stand for code that fails for a reason of its own.
    words <- strsplit(conditionMessage(error), "['\"\u2018\u2019]")[[1]]
    is_columns <- any(all.vars(given) %in% words) || (is.call(given) && is_bare(given))
    if (is_columns) identity else stop(error)
  })
}

is_selection <- function(value) {
  if (is.character(value)) {
    # The values of a column repeat, and names do not.
    return(length(value) <= 20 || length(unique(value)) >= length(value) / 2)
  }
  is.null(value) || inherits(value, "formula") || isTRUE(value) || isFALSE(value)
}

check_not_hidden <- function(selection, data, name) {
  held <- attr(selection, "held")
  column <- one_column(selection)
  if (NROW(held) == nrow(data) && column %in% names(data)) {
    if (length(differing_rows(held, data[[column]], column))) {
      abort(
        "bad_argument",
        code(name), " could be the column ", code(column), " or the other object of that name. ",
        "Write `~ ", as_code(column), "` for the column, or add the other to the data."
      )
    }
  }
}
