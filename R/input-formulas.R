# Reading formulas, and the arguments that select variables.

# The terms of `formula`, holding only the variables that they use.
formula_terms <- function(formula, data, sides = 2, name = "formula") {
  if (!inherits(formula, "formula") || length(formula) != sides + 1) {
    wanted <- c("a one-sided formula or column names", "a formula with two sides")[sides]
    bad_argument(name, wanted, formula)
  }
  has_dot <- "." %in% all.names(formula)
  check_readable_names(c(all.vars(formula), if (has_dot) names(data)))
  force(data)
  terms <- with_context(
    stats::terms.formula(formula, data = if (has_dot) data, simplify = has_dot), "bad_formula",
    paste(code(name), "cannot be read")
  )
  if ("|" %in% all.names(formula)) {
    check_no_bar(terms)
  }
  factors <- attr(terms, "factors")
  used <- c(which(in_some_term(factors)), attr(terms, "offset"))
  if (sides == 2 && any(used == 1)) {
    abort("bad_formula", code(deparse1(formula[[2]])), " is on both sides of the formula.")
  }
  if (length(used) + sides < length(attr(terms, "variables"))) {
    offsets <- vapply(term_variables(terms)[attr(terms, "offset")], deparse1, "")
    terms <- terms_from_labels(c(attr(terms, "term.labels"), offsets), terms)
  }
  terms
}

# R would read the bar of fixest and lme4 as a logical "or".
check_no_bar <- function(terms) {
  for (variable in term_variables(terms)) {
    if (is.call(variable) && identical(variable[[1]], quote(`|`))) {
      abort(
        "bad_formula",
        "A formula cannot have ", code(deparse1(variable)), ". Write fixed effects as ",
        "`+ factor(g)`, and a logical \"or\" inside `I()`."
      )
    }
  }
}

# Terms with these labels, and the response, intercept and environment of `like`.
terms_from_labels <- function(labels, like, response = attr(like, "response") == 1,
                              intercept = attr(like, "intercept") == 1) {
  labels <- if (length(labels)) labels else "1"
  stats::terms(stats::reformulate(labels, if (response) like[[2]], intercept, environment(like)))
}

# The terms of an argument that takes a one-sided formula or column names.
selection_terms <- function(selection, data, name) {
  if (is.character(selection) && length(selection) && !anyNA(selection)) {
    check_present(selection, data, name)
    sum <- Reduce(function(left, right) call("+", left, right), lapply(selection, as.name))
    selection <- stats::as.formula(call("~", sum), env = baseenv())
  }
  check_not_hidden(selection, data, name)
  terms <- formula_terms(selection, data, sides = 1, name = name)
  if (length(attr(terms, "term.labels")) == 0 || !is.null(attr(terms, "offset"))) {
    abort("bad_argument", code(name), " must name at least one variable, and no offset.")
  }
  terms
}

check_present <- function(names, data, argument, sample = "the data") {
  absent <- setdiff(names, names(data))
  if (length(absent)) {
    abort_absent(absent, names(data), argument, sample)
  }
}

abort_absent <- function(absent, choices, argument, sample = "the data") {
  distance <- utils::adist(as_utf8(absent[1]), as_utf8(as.character(choices)), ignore.case = TRUE)
  remedy <- if (absent[1] %in% c("subclass", "distance", "weights")) {
    "The matching's sets and weights are used without being named. To use it as a variable, add it."
  } else if (any(distance <= 2, na.rm = TRUE)) {
    paste0("Did you mean ", code(choices[which.min(distance)]), "?")
  } else if (length(choices) == 1) {
    "There is only one column, so the file may have been read with the wrong separator."
  } else {
    "Check its spelling, or add the column."
  }
  abort(
    "absent_column",
    code(argument), " names ", code(absent), ", which is not in ", sample, ". ", remedy
  )
}

# A variable as it must be written in an interaction.
as_term <- function(variable) {
  is_operation <- is.call(variable) && !grepl("^[[:alpha:].(]", deparse1(variable[[1]]))
  deparse1(if (is_operation) call("I", variable) else variable, backtick = TRUE)
}

in_some_term <- function(factors) {
  if (length(factors)) .rowSums(factors, nrow(factors), ncol(factors)) > 0 else FALSE
}

term_variables <- function(terms) {
  as.vector(attr(terms, "variables"), "list")[-1]
}

variable_names <- function(terms) {
  vapply(
    term_variables(terms),
    function(variable) {
      if (is.name(variable)) as.character(variable) else deparse1(variable, backtick = TRUE)
    },
    ""
  )
}
