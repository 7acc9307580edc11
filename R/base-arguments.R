`%||%` <- function(value, default) {
  if (is.null(value)) default else value
}

bad_argument <- function(name, wanted, value) {
  abort("bad_argument", code(name), " must be ", wanted, ", not ", shown(value), ".")
}

is_string <- function(value) {
  is.character(value) && length(value) == 1 && !is.na(value)
}

is_number <- function(value) {
  is.numeric(value) && !is.object(value) && length(value) == 1 && is.finite(value)
}

is_count <- function(value, least, most = Inf) {
  is_number(value) && value == round(value) && value >= least && value <= most
}

check_choice <- function(value, choices, name = deparse(substitute(value))) {
  if (!is_string(value) || !value %in% choices) {
    bad_argument(name, quoted(choices, most = 10, last = "or"), value)
  }
  as.vector(value)
}

check_flag <- function(value, name = deparse(substitute(value))) {
  if (!isTRUE(value) && !isFALSE(value)) {
    bad_argument(name, "TRUE or FALSE", value)
  }
  as.vector(value)
}

check_count <- function(value, least = 1, name = deparse(substitute(value))) {
  if (!is_count(value, least)) {
    bad_argument(name, paste("a whole number of at least", least), value)
  }
  as.double(value)
}

check_level <- function(level, name = deparse(substitute(level))) {
  if (!is_number(level) || level <= 0 || level >= 1) {
    bad_argument(name, "a number between 0 and 1", level)
  }
  level
}

check_seed <- function(seed) {
  if (!is.null(seed) && (!is_number(seed) || seed != round(seed) || abs(seed) > 2^53)) {
    bad_argument("seed", "NULL or a whole number", seed)
  }
  seed
}

# Without a seed, one is drawn from R's generator, so that `set.seed()` decides.
seed_or_draw <- function(seed) {
  check_seed(seed) %||% sample.int(.Machine$integer.max, 1)
}

# Refuses whatever landed in the caller's `...`, and suggests the argument that was meant.
check_no_dots <- function(..., .known = names(formals(sys.function(sys.parent())))) {
  if (...length() == 0) {
    return(invisible())
  }
  name <- (...names() %||% "")[1]
  known <- setdiff(.known, "...")
  if (is.na(name) || !nzchar(name)) {
    abort(
      "unknown_argument",
      "There are too many unnamed arguments. Name them: ", code(known, 20), "."
    )
  }
  distance <- utils::adist(name, known, ignore.case = TRUE)
  hint <- if (name == "weights" && "vcov" %in% known) {
    "The matching's weights are always used. Sampling weights go to `matchit_style(s.weights = )`."
  } else if (name %in% c("mean.controls", "omit.fraction")) {
    "To leave controls out, use `max.controls`, a `caliper`, or `method = \"optimal\"`."
  } else if (name %in% c("tol", "solver") && "m.order" %in% known) {
    "Optimal and full matching are exact here, so leave it out."
  } else if (length(known) == 1) {
    "This function takes no options."
  } else if (min(distance) <= 2) {
    paste0("Did you mean ", code(known[which.min(distance)]), "?")
  } else {
    paste0("The arguments are ", code(known, most = 20), ".")
  }
  abort("unknown_argument", "There is no argument ", code(name), ". ", hint)
}

# Refuses a call that lacks one of the named arguments.
check_given <- function(..., .frame = parent.frame()) {
  for (name in c(...)) {
    if (eval(call("missing", as.name(name)), .frame)) {
      abort("bad_argument", "The argument ", code(name), " is needed, and has no default.")
    }
  }
}

# `unused` says, for each argument by name, whether it was given to no effect.
warn_unused <- function(unused, reason) {
  if (any(unused)) {
    verb <- if (sum(unused) == 1) " has" else " have"
    warn("unused_argument", code(names(unused)[unused]), verb, " no effect ", reason, ".")
  }
}
