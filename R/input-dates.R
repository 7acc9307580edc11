# Dates that arrive as text, and the units in which times are stored.

# Any weekday, then three fields and what lies between them, in lower case. The month may be a word.
date_pattern <- paste0(
  "^((?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?",
  "(?|([0-9]{1,4})([-/.] ?)([0-9]{1,2})([-/.] ?)([0-9]{1,4})",
  "|([0-9]{1,4})([-/. ]*)(MONTH)([-/., ]*)([0-9]{2,4})",
  "|(MONTH)([-/. ]+)([0-9]{1,2})([-/., ]+)([0-9]{2,4})",
  "|((?:19|20)[0-9]{2})()(0[1-9]|1[0-2])()([0-3][0-9])$)(?=[ t:,]|$)"
)
date_pattern <- gsub(
  "MONTH", paste0("(?:", paste(tolower(month.abb), collapse = "|"), ")[a-z]*"), date_pattern
)

# The formats under which all of `labels` are dates. They are tidied, and match `date_pattern`.
date_formats <- function(labels) {
  parts <- regmatches(labels[1], regexec(date_pattern, labels[1], perl = TRUE))[[1]][-1]
  weekday <- sub("[a-z]+", "%a", parts[1])
  parts <- parts[-1]
  fields <- parts[c(1, 3, 5)]
  formats <- vapply(
    list(c("y", "m", "d"), c("d", "m", "y"), c("m", "d", "y")),
    function(codes) {
      if (any(grepl("^[0-9]{3}", fields) & codes != "y") || nchar(fields[codes == "y"]) %% 2) {
        return(NA_character_)
      }
      codes[codes == "y" & nchar(fields) == 4] <- "Y"
      codes[codes == "m" & grepl("[a-z]", fields)] <- "b"
      paste0(weekday, paste0("%", codes, c(parts[c(2, 4)], ""), collapse = ""))
    },
    ""
  )
  # strptime() stops where the format does, and so would take the 20 of 2021 for a year.
  dates <- paste0(regmatches(labels, regexpr(date_pattern, labels, perl = TRUE)), "|")
  fits <- function(format) {
    years <- strptime(dates, paste0(format, "|"), "UTC")$year + 1900
    !anyNA(years) && all(years >= 1000)
  }
  Filter(fits, formats[!is.na(formats)])
}

# A sentence on how to convert the dates in `labels`, or NULL if they are not dates.
date_advice <- function(labels, name) {
  tidied <- tidy_labels(labels)
  tidied <- tidied[!grepl(missing_pattern, tidied) & !is.na(labels)]
  is_date <- grepl(date_pattern, tidied, perl = TRUE)
  if (!isTRUE(mean(is_date) >= 0.8)) {
    return(NULL)
  }
  formats <- date_formats(tidied[is_date])
  calls <- paste0("`as.Date(", as_code(name), ", format = \"", formats, "\")`")
  if (length(formats) == 0) {
    return("No one format fits them all, so convert each spelling with `as.Date(format = )`")
  }
  paste0(
    "Convert it with ", enumerate(calls, last = "or"),
    if (length(formats) > 1) " (the values do not show which)",
    if (any(grepl("%y", formats, fixed = TRUE))) " and check the century",
    if (!all(is_date)) paste(" after mending", quoted(tidied[!is_date], most = 2))
  )
}

# The unit of a column's stored numbers, as `difftime()` names it, or NULL if it holds no times.
time_unit <- function(column) {
  if (inherits(column, "difftime")) {
    units(column)
  } else if (inherits(column, "Date")) {
    "days"
  } else if (inherits(column, "POSIXt")) {
    "secs"
  }
}

# New values of the column `like`, stored in its unit.
in_time_units_of <- function(column, like, name) {
  unit <- time_unit(like)
  if (is.null(unit) || is.null(time_unit(column))) {
    return(column)
  }
  durations <- c(inherits(column, "difftime"), inherits(like, "difftime"))
  if (all(durations)) {
    units(column) <- unit
  } else if (any(durations) || time_unit(column) != unit) {
    abort(
      "bad_column",
      code(name), " was of class ", class(like)[1], " in the fit, and is of class ",
      class(column)[1], " here. Give it the same class."
    )
  }
  column
}
