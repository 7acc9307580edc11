# Adds calipers to a geometry. `design$calipers` gets their widths in raw units, by name.
with_calipers <- function(geometry, caliper, standardize, units, score, discarded) {
  if (is.null(caliper)) {
    warn_unused(c(std.caliper = !check_flag(standardize, "std.caliper")), "without a `caliper`")
    return(geometry)
  }
  names <- check_calipers(caliper, standardize)
  standardize <- rep_len(standardize, length(caliper))
  for (place in which(is.finite(caliper))) {
    name <- names[place]
    values <- score$values
    in_spread <- replace(!discarded, score$unbounded, FALSE)
    if (nzchar(name)) {
      values <- geometry$variables[[name]] <- caliper_variable(name, units)
      in_spread <- !discarded
    }
    scale <- if (standardize[place] && !is.null(values)) stats::sd(values[in_spread]) else 1
    geometry <- with_caliper(geometry, name, values, caliper[[place]] * scale)
  }
  geometry
}

with_caliper <- function(geometry, name, values, width) {
  if (!nzchar(name) && (is.null(values) || geometry$design$on_score)) {
    geometry$space$max_distance <- width
  } else {
    geometry$space$caliper_values <- c(geometry$space$caliper_values, list(values))
    geometry$space$caliper_widths <- c(geometry$space$caliper_widths, width)
  }
  geometry$design$calipers <- c(geometry$design$calipers, stats::setNames(width, name))
  geometry
}

# The calipers' names, with "" for the one on the score or distance.
check_calipers <- function(caliper, standardize) {
  if (!is.numeric(caliper) || length(caliper) == 0 || !isTRUE(all(caliper >= 0))) {
    bad_argument("caliper", "numbers that are not negative", caliper)
  }
  if (
    !is.logical(standardize) ||
      anyNA(standardize) ||
      !length(standardize) %in% c(1, length(caliper))
  ) {
    bad_argument("std.caliper", "TRUE or FALSE, once or for each caliper", standardize)
  }
  names <- names(caliper) %||% character(length(caliper))
  if (anyDuplicated(names)) {
    abort("bad_argument", "`caliper` can have one unnamed width, and one for each column by name.")
  }
  names
}

caliper_variable <- function(name, units) {
  values <- units$covariates[[name]] %||%
    selected_variables(name, units$data, "caliper")$variables[[1]]
  if (is.factor(values) || is.matrix(values)) {
    abort(
      "bad_argument",
      "A caliper needs one column of numbers, and ", code(name), " is not. Use `exact` for it."
    )
  }
  as.double(values)
}
