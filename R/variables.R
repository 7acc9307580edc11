# From a formula to its evaluated variables: `model.frame()`, with our checks and without its cost.

# The terms of `formula`, holding only the variables that they use.
formula_terms <- function(formula, data, sides = 2, name = "formula") {
  if (!inherits(formula, "formula") || length(formula) != sides + 1) {
    wanted <- c("a one-sided formula or column names", "a formula with two sides")[sides]
    bad_argument(name, wanted, formula)
  }
  has_dot <- "." %in% all.names(formula)
  force(data)
  terms <- with_context(
    stats::terms.formula(formula, data = if (has_dot) data, simplify = has_dot), "bad_formula",
    paste(code(name), "cannot be read")
  )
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
  terms <- formula_terms(selection, data, sides = 1, name = name)
  if (length(attr(terms, "term.labels")) == 0 || !is.null(attr(terms, "offset"))) {
    abort("bad_argument", code(name), " must name at least one variable, and no offset.")
  }
  terms
}

check_present <- function(names, data, argument, sample = "the data") {
  absent <- setdiff(names, names(data))
  if (length(absent)) {
    distance <- utils::adist(absent[1], names(data), ignore.case = TRUE)
    abort(
      "absent_column",
      code(argument), " names ", code(absent), ", which is not in ", sample, ". ",
      if (any(distance <= 2, na.rm = TRUE)) {
        paste0("Did you mean ", code(names(data)[which.min(distance)]), "?")
      } else {
        "Check its spelling, or add the column."
      }
    )
  }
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

source_columns <- function(terms, data) {
  gather_columns(all.vars(attr(terms, "variables")), data, environment(terms) %||% baseenv())
}

# The variables of `terms` in `size` rows of `columns`. The attribute `predvars` holds the calls
# that evaluate `poly()` and its like in the same way on other rows.
evaluate_variables <- function(terms, columns, size, argument = "formula") {
  calls <- as.list(attr(terms, "predvars") %||% attr(terms, "variables"))[-1]
  variables <- stats::setNames(vector("list", length(calls)), variable_names(terms))
  env <- environment(terms) %||% baseenv()
  for (place in seq_along(calls)) {
    name <- names(variables)[place]
    if (is.name(calls[[place]])) {
      check_found(name, columns, argument)
      value <- columns[[name]]
    } else {
      value <- evaluate_call(calls[[place]], name, columns, env, argument)
      calls[[place]] <- stats::makepredictcall(value, calls[[place]])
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

check_found <- function(name, columns, argument) {
  if (is.null(columns[[name]])) {
    abort(
      "absent_column",
      code(argument), " names ", code(name), ", which is not a column of the data. Check its ",
      "spelling, or add the column."
    )
  }
}

evaluate_call <- function(call, name, columns, env, argument) {
  tryCatch(eval(call, columns, env), error = function(error) {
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
  for (name in names(variables)) {
    value <- variables[[name]]
    if (is.double(value)) {
      check_magnitude(value, name, rows)
    } else if (!is.logical(value)) {
      declared <- is.factor(value)
      if (
        !as_labels && !grepl("^(as[._])?(factor|ordered|cut|interaction)\\(", name, useBytes = TRUE)
      ) {
        check_labels(as.character(unique(value)), name, length(value), declared)
      }
      variables[[name]] <- if (declared) used_levels(value) else factor(value)
    }
  }
  variables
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

# A code from 1 for each combination of values, in sorted order.
group_codes <- function(variables) {
  codes <- 1
  for (value in unlist(lapply(variables, split_columns), recursive = FALSE)) {
    value <- if (is.factor(value)) as.integer(value) else value
    distinct <- sort(unique(value))
    codes <- (codes - 1) * length(distinct) + match(value, distinct)
    if (max(codes) > length(distinct)) {
      codes <- match(codes, sort(unique(codes)))
    }
  }
  as.integer(codes)
}

# "a = 1, b = x": the values of `variables` in each of `rows`.
group_labels <- function(variables, rows) {
  values <- Map(
    function(value, name) {
      paste(name, "=", do.call(paste, split_columns(value)))
    },
    take_rows(variables, rows), names(variables)
  )
  do.call(paste, c(unname(values), sep = ", "))
}
