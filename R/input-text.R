# Text that should not become categories: numbers, dates, identifiers and missing values.

# A number, perhaps with a currency or a unit.
number_pattern <- "^([a-z]{1,3} )?[^a-z0-9]{0,4}[0-9][^a-z]*(e[-+]?[0-9]+| ?[a-z]{1,5})?$"
band_pattern <- "^[[(<>\u2264\u2265]|[0-9] ?([-/\u2013]|to) ?[0-9]|[+]$"
missing_pattern <- "^(|[.?*-]+|#?n[./]?a[.]?|nan|null|missing)$"

tidy_labels <- function(labels) {
  tolower(trimws(as_utf8(labels), whitespace = "[\\h\\v]"))
}

# The name of a variable as code. It is a call already if a function computed the variable.
as_code <- function(name) {
  name <- readable(name)
  caller <- sub("^([[:alnum:]._]+::)?([[:alpha:].][[:alnum:]._]*)\\(.*\\)$", "\\2", name)
  is_call <- caller != name &&
    (grepl("::", name, fixed = TRUE) || exists(caller, mode = "function"))
  if (is_call) name else deparse(as.name(name), backtick = TRUE)
}

as_factor_call <- function(name) {
  paste0("factor(", as_code(name), ")")
}

# `declared` is TRUE for a factor, which the user may have meant as one.
check_labels <- function(labels, name, size, declared) {
  count <- length(labels)
  everything <- labels
  labels <- utils::head(labels, 2000)
  tidied <- tidy_labels(labels)
  is_missing <- grepl(missing_pattern, tidied)
  check_not_numbers(everything, tidied, is_missing, name, declared)
  if (count > max(20, size / 2)) {
    abort(
      "identifier",
      code(name), " has ", thousands(count), " different values in ", counted(size, "row"),
      ", so it looks like an identifier. Leave it out of the formula."
    )
  }
  if (any(is_missing) && !declared) {
    abort(
      "missing_values",
      code(name), " has the value ", quoted(labels[is_missing]),
      ", which looks like a missing one. Make it NA, or write ", as_factor_call(name),
      " to keep it as a category."
    )
  }
  if (anyDuplicated(tidied)) {
    warn(
      "similar_labels",
      code(name), " has the values ", quoted(labels[tidied == tidied[anyDuplicated(tidied)]]),
      ", which differ only in case or spaces and count as different categories. Recode them if ",
      "they are the same."
    )
  }
  if (count > 50) {
    inform(
      "many_categories",
      code(name), " becomes ", thousands(count), " categories, such as ", quoted(labels[1:2]),
      ". If that is meant, writing ", as_factor_call(name), " says so."
    )
  }
}

# `tidied` and `is_missing` describe the first of `labels`.
check_not_numbers <- function(labels, tidied, is_missing, name, declared) {
  count <- length(labels)
  is_date <- grepl(date_pattern, tidied, perl = TRUE)
  is_number <- grepl(number_pattern, tidied, perl = TRUE) &
    !grepl(band_pattern, tidied, perl = TRUE)
  is_value <- is_date | is_number
  if (!any(is_value) || mean(is_value[!is_missing]) < 0.8) {
    return(invisible())
  }
  # A few values are categories, unless a code for missing values shows why they are text. So are
  # whole numbers in a factor, and codes with leading zeros.
  is_whole <- grepl("^[0-9]+$", tidied)
  are_codes <- all(is_whole) && (declared || any(grepl("^0[0-9]", tidied)))
  most <- if (any(is_missing) && !declared) 2 else 10
  if (are_codes || count <= most) {
    return(invisible())
  }
  dates <- date_advice(labels, name)
  remedy <- if (!is.null(dates)) {
    c("dates", dates)
  } else {
    c("numbers", "Convert it, minding decimal commas, separators, units and missing-value codes")
  }
  abort(
    "numbers_as_text",
    code(name), " holds ", remedy[1], " as text (such as ",
    quoted(labels[order(is_value, is_whole)[1:3]]), "), and would become ", thousands(count),
    " categories. ", remedy[2], ", or write ", as_factor_call(name), "."
  )
}
