# The outcome of a survival formula. `Surv()` and `strata()` are read here and never called, so the
# survival package need not be installed.

is_call_to <- function(call, name) {
  is.call(call) && deparse1(call[[1]]) %in% paste0(c("", "survival::"), name)
}

check_not_survival <- function(formula) {
  if (inherits(formula, "formula") && is_call_to(formula[[2]], "Surv")) {
    abort(
      "bad_outcome",
      code(deparse1(formula[[2]])), " is a survival outcome. Use `postmatch_cox()` for a hazard ",
      "ratio, or `matched_survival()` for curves."
    )
  }
}

# `values` is a matrix with a row for each of `size`: the `time`, the `status` and maybe the
# `start`. With several causes, `causes` names the codes of the status from 0.
read_survival <- function(call, columns, size, env) {
  value_of <- function(part) {
    value <- evaluate_call(part, deparse1(part), columns, env, "formula")
    if (NROW(value) != size) {
      abort(
        "bad_column",
        code(deparse1(part)), " has ", counted(NROW(value), "value"), " for ", counted(size, "row"),
        "."
      )
    }
    value
  }
  if (!is_call_to(call, "Surv")) {
    return(stored_survival(value_of(call), deparse1(call)))
  }
  parts <- survival_arguments(call, env)
  status <- if (is.null(parts$status)) {
    list(codes = rep(1, size))
  } else {
    read_status(value_of(parts$status), deparse1(parts$status), parts$is_causes)
  }
  times <- lapply(parts$times, function(part) read_time(value_of(part), deparse1(part)))
  list(
    values = do.call(cbind, c(times, list(status = status$codes))), causes = status$causes,
    names = vapply(parts$times, deparse1, "")
  )
}

survival_arguments <- function(call, env) {
  given <- as.list(with_context(
    match.call(function(time, time2, event, type) NULL, call), "bad_formula",
    "`Surv()` takes `time`, `time2`, `event` and `type` here"
  ))
  type <- eval(given[["type"]], env) %||% "right"
  check_censoring(type)
  ends <- Filter(Negate(is.null), unname(given[c("time", "time2", "event")]))
  if (is.null(given[["time"]])) {
    abort("bad_formula", "`Surv()` needs a time, as in `Surv(time, status)`.")
  }
  names <- c(if (length(ends) == 3) "start", "time")
  list(
    times = stats::setNames(ends[seq_along(names)], names),
    status = if (length(ends) > 1) ends[[length(ends)]], is_causes = type == "mstate"
  )
}

check_censoring <- function(type) {
  if (!is_string(type) || !type %in% c("right", "counting", "mstate", "mright", "mcounting")) {
    abort(
      "unsupported_censoring",
      "The outcome has censoring of the type ", shown(type), ", and interval or left censoring is ",
      "not covered. Give each row the time at which it was last seen, and whether that was an ",
      "event."
    )
  }
}

stored_survival <- function(value, name) {
  if (!inherits(value, "Surv")) {
    abort(
      "bad_outcome",
      "The outcome ", code(name), " is not a survival time. Write it as `Surv(time, status)`."
    )
  }
  check_censoring(attr(value, "type"))
  names <- utils::tail(c("start", "time", "status"), ncol(value))
  list(
    values = matrix(unclass(value), ncol = length(names), dimnames = list(NULL, names)),
    causes = if (length(attr(value, "states")) > 1) c("censored", attr(value, "states")),
    names = c(start = name, time = name)
  )
}

read_time <- function(value, name) {
  if (!(is.numeric(value) || inherits(value, "difftime")) || NCOL(value) > 1) {
    abort(
      "bad_outcome",
      "The time ", code(name), " must be one column of numbers. For dates, subtract the date at ",
      "which follow-up began."
    )
  }
  as.double(value)
}

# As in the survival package: 0 and 1, 1 and 2, or a factor whose first level is censoring.
read_status <- function(value, name, is_causes) {
  if (is.factor(value) || is_causes) {
    value <- as.factor(value)
    if (nlevels(value) == 2) {
      inform(
        "status_levels",
        "In ", code(name), ", ", quoted(levels(value)[2]), " is taken as the event and ",
        quoted(levels(value)[1]), " as censoring. To choose, write a comparison with `==`."
      )
    }
    return(list(codes = as.integer(value) - 1, causes = readable(levels(value))))
  }
  if (is.logical(value)) {
    return(list(codes = as.double(value)))
  }
  codes <- if (is.numeric(value)) as.double(value)
  codes <- codes - (max(codes, 0, na.rm = TRUE) == 2)
  if (length(codes) != NROW(value) || any(codes != 0 & codes != 1, na.rm = TRUE)) {
    abort(
      "bad_outcome",
      "The status ", code(name), " must be 0 for censored and 1 for an event, and has ",
      enumerate(sort(unique(value))), ". For several causes, make it a factor whose first level ",
      "is censoring."
    )
  }
  list(codes = codes)
}

# The outcome's values. Impossible times are an error in the rows that are `used`, and missing in
# the others.
checked_times <- function(outcome, used) {
  values <- outcome$values
  has_start <- "start" %in% colnames(values)
  faults <- list(
    list("time", "is negative or infinite", values[, "time"] < 0 | values[, "time"] == Inf),
    list("start", "is negative", if (has_start) values[, "start"] < 0),
    list("time", "is not after its start", if (has_start) values[, "time"] <= values[, "start"])
  )
  for (fault in faults) {
    rows <- if (any(fault[[3]], na.rm = TRUE)) which(fault[[3]])
    if (any(used[rows])) {
      abort(
        "bad_times",
        "The time ", code(outcome$names[[fault[[1]]]]), " ", fault[[2]], " in ",
        counted(sum(used[rows]), "matched row"), " (", which_rows(rows[used[rows]]),
        "). Correct those, or drop them before matching."
      )
    }
    values[rows, ] <- NA
  }
  values
}

# The `formula` with `outcome` as its left side and without `strata()`, and the `strata`: the
# arguments of those calls. In an interaction, a stratum is a factor.
without_strata <- function(terms, outcome) {
  variables <- term_variables(terms)
  for (name in c("cluster", "tt", "frailty", "pspline", "ridge")) {
    if (any(vapply(variables, is_call_to, NA, name))) {
      abort("bad_formula", "The formula cannot have `", name, "()`. ", switch(
        name,
        cluster = ,
        frailty = "The matched sets are allowed for, and other groups go in `cluster =`.",
        tt = "For an effect that changes, split the rows in time and join them with `id`.",
        "Penalised terms are not covered. `splines::ns()` gives a smooth one."
      ))
    }
  }
  strata <- Filter(function(variable) is_call_to(variable, "strata"), variables)
  check_no_strata_options(strata)
  as_factor <- function(call) {
    if (is_call_to(call, "strata")) {
      call[[1]] <- if (length(call) == 2) quote(factor) else quote(interaction)
    } else if (is.call(call) && identical(call[[1]], quote(`:`))) {
      call[-1] <- lapply(call[-1], as_factor)
    }
    call
  }
  parts <- lapply(attr(terms, "term.labels"), str2lang)
  parts <- lapply(Filter(function(part) !is_call_to(part, "strata"), parts), as_factor)
  right <- Reduce(function(a, b) call("+", a, b), c(parts, variables[attr(terms, "offset")]))
  list(
    formula = stats::as.formula(call("~", as.name(outcome), right %||% 1), environment(terms)),
    strata = unlist(lapply(strata, function(call) as.list(call)[-1]))
  )
}

check_no_strata_options <- function(strata) {
  options <- intersect(unlist(lapply(strata, names)), c("na.group", "shortlabel", "sep"))
  if (length(options)) {
    abort(
      "bad_formula",
      "`strata()` takes only variables here, not ", code(options), ". For missing values as a ",
      "stratum, write `strata(addNA(x))`."
    )
  }
}

# What Rust needs of the outcome's `values`.
follow_up_columns <- function(values) {
  names <- colnames(values)
  stats::setNames(split_columns(values), replace(names, names == "status", "response"))
}
