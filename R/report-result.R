# Summaries. `describe()` gives a result's `lines`, any further `tables`, and its `notes`.

#' @rdname postmatch_result
#' @export
summary.postmatch_result <- function(object, ...) {
  check_no_dots(...)
  object <- opened(object)
  table <- coefficient_table(object)
  aliased <- is.na(object$coefficients)
  fields <- list(
    call = object$call,
    coefficients = table[!aliased, , drop = FALSE],
    aliased = aliased,
    df = object$df
  )
  fields$bias <- object[["bias"]]
  fields$r.squared <- if (inherits(object, "postmatch_lm")) r_squared(object)
  description <- describe(object)
  if (!is.null(fields$bias)) {
    description$lines["Bias"] <- if (isTRUE(object$matching$design$is_exact)) {
      "none from the matches, which are exact"
    } else {
      "from inexact matches, to first order in what was matched on"
    }
  } else if (!is.null(object[["matching"]]) && is.null(object$matching$space) &&
    !isTRUE(object$matching$design$is_exact)) {
    description$lines["Bias"] <- "not estimated; name what was matched on in `as_matching()`"
  }
  new_object(c(fields, description), "summary.postmatch_result")
}

#' @export
print.postmatch_result <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  x <- opened(x)
  description <- describe(x)
  print_lines(description$lines)
  cat("\n")
  print(coefficient_table(x)[, 1:2, drop = FALSE], digits = digits)
  print_tables(description$tables, digits)
  print_notes(description$notes)
  invisible(x)
}

#' @export
print.summary.postmatch_result <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  # A call made through `do.call()` holds the data themselves, and must not be printed whole.
  cat("\nCall:\n", paste0(deparse(x$call, nlines = 6), "\n"), "\n", sep = "")
  print_lines(x$lines)
  cat(
    "\nCoefficients:",
    if (any(x$aliased)) paste0(" (", sum(x$aliased), " not defined because of singularities)"),
    "\n", sep = ""
  )
  table <- with_aliased_rows(x)
  bias <- shown_bias(x)
  stats::printCoefmat(
    cbind(table[, 1:2, drop = FALSE], Bias = bias, table[, 3:4, drop = FALSE]), digits = digits,
    na.print = "NA", cs.ind = 1:2, tst.ind = 3 + !is.null(bias), ...
  )
  print_tables(x$tables, digits)
  print_notes(x$notes)
  invisible(x)
}

with_aliased_rows <- function(summary) {
  rows <- match(seq_along(summary$aliased), which(!summary$aliased))
  table <- summary$coefficients[rows, , drop = FALSE]
  rownames(table) <- names(summary$aliased)
  table
}

# Two digits are all that a bias has, and under a hundredth of the error it is as good as 0.
shown_bias <- function(summary) {
  bias <- summary[["bias"]]
  if (!is.null(bias)) {
    round(signif(bias, 2), 1 - floor(log10(pmax(with_aliased_rows(summary)[, 2], 1e-300))))
  }
}

print_lines <- function(lines) {
  labels <- format(paste0(names(lines), ":"))
  writeLines(paste(labels, lines))
}

print_tables <- function(tables, digits) {
  for (title in names(tables)) {
    cat("\n", title, ":\n", sep = "")
    print(tables[[title]], digits = digits, na.print = ".")
  }
}

print_notes <- function(notes) {
  if (length(notes)) {
    writeLines(c("", strwrap(paste("Note:", notes), exdent = 2)))
  }
}
