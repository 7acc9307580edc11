# Faults in single variables that would otherwise give a plausible wrong number.

# `rows` are the rows of the user's data that the values come from.
check_complete <- function(variables, remedy, rows = NULL) {
  for (name in names(variables)) {
    if (anyNA(variables[[name]])) {
      missing <- rows_with(variables[[name]], is.na)
      empty <- Reduce(intersect, lapply(variables, rows_with, is_blank))
      abort(
        "missing_values",
        code(name), " has ", counted(length(missing), "missing value"), " (",
        which_rows(rows[missing] %||% missing), "). ",
        if (length(variables) > 1 && length(empty)) {
          paste0("Every variable is empty in ", which_rows(rows[empty] %||% empty), ". ")
        },
        remedy
      )
    }
  }
}

is_blank <- function(value) {
  if (is.character(value) || is.factor(value)) is.na(value) | value == "" else is.na(value)
}

# Squares of values beyond this range overflow or vanish.
check_magnitude <- function(value, name, rows = NULL) {
  size <- max(-min(value), max(value))
  if (is.infinite(size)) {
    infinite <- rows_with(value, is.infinite)
    abort(
      "infinite_values",
      code(name), " has ", counted(length(infinite), "infinite value"), " (",
      which_rows(rows[infinite] %||% infinite), "). Drop those rows, or transform it another way."
    )
  }
  if (size > 1e60 || (size > 0 && size < 1e-60)) {
    abort("bad_column", code(name), " has values of size ", signif(size, 2), ". Rescale it.")
  }
}

# A numeric identifier cannot be told from a covariate for certain, so this only warns.
warn_if_identifier <- function(value, name) {
  if (length(value) < 30 || any(value[1:30] %% 1 != 0) || anyDuplicated(value[1:30])) {
    return(invisible())
  }
  named <- grepl("(^|[._ ])(id|ID|Id|key|row)$|[a-z](ID|Id)$", name, useBytes = TRUE)
  dense <- max(value) - min(value) < 1.5 * length(value)
  if ((named || dense) && !anyDuplicated(value)) {
    warn(
      "identifier",
      code(name), " is a different whole number in every row, so it looks like an identifier. If ",
      "it is one, leave it out of the formula."
    )
  }
}

note_labelled_codes <- function(columns) {
  for (name in names(columns)) {
    labels <- attr(columns[[name]], "labels", exact = TRUE)
    if (is.numeric(labels) && sum(labels %in% columns[[name]]) > 2) {
      inform(
        "labelled_codes",
        code(name), " has value labels, and its codes are used as numbers. Write ",
        as_factor_call(name), " if they are categories."
      )
    }
  }
}

# The theory's limits on matching variables concern those with many values.
is_continuous <- function(value) {
  sample <- if (length(value) > 2000) value[seq.int(1, length(value), length.out = 2000)] else value
  length(unique(sample)) > 20
}
