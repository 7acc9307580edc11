# Faults in single variables that would otherwise give a plausible wrong number.

# `rows` are the rows of the user's data that the values come from.
check_complete <- function(variables, remedy, rows = NULL) {
  for (name in names(variables)) {
    if (anyNA(variables[[name]])) {
      missing <- rows_with(variables[[name]], is.na)
      empty <- Reduce(intersect, lapply(variables, rows_with, is.na))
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

number_pattern <- "^[^[:alnum:]]{0,4}[0-9][^[:alpha:]]*([eE][-+]?[0-9]+)?$"
missing_pattern <- "^(|[.?*-]+|#?n[./]?a[.]?|nan|null|missing)$"

tidy_labels <- function(labels) {
  labels <- iconv(enc2utf8(labels), "UTF-8", "UTF-8", sub = "byte")
  tolower(trimws(labels, whitespace = "[\\h\\v]"))
}

# `declared` is TRUE for a factor, which the user may have meant as one.
check_labels <- function(labels, name, size, declared) {
  tidied <- tidy_labels(utils::head(labels, 2000))
  is_missing <- grepl(missing_pattern, tidied)
  is_number <- grepl(number_pattern, tidied, perl = TRUE)
  check_not_numbers(labels, name, is_number, is_missing, grepl("^[0-9]+$", tidied), declared)
  if (length(labels) > max(20, size / 2)) {
    abort(
      "identifier",
      code(name), " has ", thousands(length(labels)), " different values in ", counted(size, "row"),
      ", so it looks like an identifier. Leave it out of the formula."
    )
  }
  if (any(is_missing) && !declared) {
    abort(
      "missing_values",
      code(name), " has the value ", quoted(labels[which(is_missing)]),
      ", which looks like a missing one. Make it NA, or write `factor(", name,
      ")` to keep it as a category."
    )
  }
  if (anyDuplicated(tidied)) {
    twins <- labels[which(tidied == tidied[anyDuplicated(tidied)])]
    warn(
      "similar_labels",
      code(name), " has the values ", quoted(twins), ", which differ only in case or spaces and ",
      "count as different categories. Recode them if they are the same."
    )
  }
}

check_not_numbers <- function(labels, name, is_number, is_missing, is_code, declared) {
  if (!any(is_number) || mean(is_number[!is_missing]) < 0.8) {
    return(invisible())
  }
  # A few whole numbers or ranges are codes for categories. A factor is trusted further.
  is_band <- grepl("^[[(<>]|[0-9] ?(-|to) ?[0-9]|[+]$", labels[seq_along(is_code)], useBytes = TRUE)
  plain <- all(is_code | is_band)
  most <- if (declared) c(20, Inf) else c(0, 10)
  if (length(labels) <= most[plain + 1]) {
    return(invisible())
  }
  odd <- labels[which(!is_code)]
  abort(
    "numbers_as_text",
    code(name), " holds numbers as text (such as ",
    quoted(utils::head(c(labels[which(!is_number)], odd, labels), 3)), "), and would become ",
    counted(length(labels), "category", "categories"), ". Convert it to numbers, minding decimal ",
    "commas, thousands separators and codes for missing values, or write `factor(", name, ")`."
  )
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
        code(name), " has value labels, and its codes are used as numbers. Write `factor(", name,
        ")` if they are categories."
      )
    }
  }
}

# The theory's limits on matching variables concern those with many values.
is_continuous <- function(value) {
  sample <- if (length(value) > 2000) value[seq.int(1, length(value), length.out = 2000)] else value
  length(unique(sample)) > 20
}
