# Summaries as Markdown, which pandoc turns into HTML, LaTeX or Word tables.

# Every ASCII mark can be escaped with a backslash. Brackets are written as entities, because
# R Markdown reads an escaped bracket as the start of mathematics.
escape_markdown <- function(text) {
  text <- gsub("([\\\\`*_{}<>#|~^$&@\"'])", "\\\\\\1", gsub("[\r\n]+", " ", text))
  gsub(
    "]", "&#93;", gsub("[", "&#91;", gsub("--", "-\\-", text, fixed = TRUE), fixed = TRUE),
    fixed = TRUE
  )
}

markdown_table <- function(table, title) {
  cells <- rbind(c("", colnames(table)), cbind(gsub("`", "", rownames(table), fixed = TRUE), table))
  # Pandoc shares out the width of a wide table by the lengths of these rules.
  words <- vapply(
    strsplit(colnames(table), " ", fixed = TRUE), function(words) max(nchar(words)), 0
  )
  widths <- c(min(max(nchar(rownames(table)), 3), 30), pmax(words, apply(nchar(table), 2, max))) + 1
  rule <- paste0(c(":", rep("", ncol(table))), strrep("-", widths), c("", rep(":", ncol(table))))
  cells[] <- escape_markdown(cells)
  rows <- apply(rbind(cells[1, ], rule, cells[-1, , drop = FALSE]), 1, paste, collapse = " | ")
  c(paste("Table:", escape_markdown(title)), "", paste("|", rows, "|"), "")
}

format_columns <- function(table, digits) {
  cells <- vapply(
    split_columns(table), format, character(nrow(table)), digits = digits, trim = TRUE
  )
  cells <- matrix(cells, nrow(table), dimnames = dimnames(table))
  replace(cells, is.na(table), "")
}

markdown_report <- function(lines, tables, notes) {
  text <- c(
    "", paste0("* **", names(lines), ":** ", escape_markdown(lines)), "",
    unlist(Map(markdown_table, tables, names(tables)), use.names = FALSE),
    if (length(notes)) {
      paste0("*Note:* ", escape_markdown(gsub("`", "", notes, fixed = TRUE)), "\n")
    },
    ""
  )
  knitr::asis_output(paste(text, collapse = "\n"))
}

# nolint start: object_name_linter, object_length_linter. The names are those of S3 methods.

#' @exportS3Method knitr::knit_print
knit_print.summary.postmatch_result <- function(x, ...) {
  numbers <- with_aliased_rows(opened(x))
  table <- format_columns(numbers, 3)
  table[, 1:2] <- format_columns(numbers[, 1:2, drop = FALSE], 4)
  table[, 3:4] <- ifelse(
    is.na(numbers[, 3:4]), "",
    c(sprintf("%.2f", numbers[, 3]), sub("^0.000$", "<0.001", sprintf("%.3f", numbers[, 4])))
  )
  bias <- shown_bias(x)
  table <- cbind(
    table[, 1:2, drop = FALSE], if (!is.null(bias)) format_columns(cbind(Bias = bias), 2),
    table[, 3:4, drop = FALSE]
  )
  markdown_report(
    x$lines, c(list(Coefficients = table), lapply(x$tables, format_columns, 4)), x$notes
  )
}

#' @exportS3Method knitr::knit_print
knit_print.postmatch_balance <- function(x, ...) {
  markdown_report(opened(x)$lines, lapply(balance_tables(x, 3), format_columns, 10), x$notes)
}

#' @exportS3Method knitr::knit_print
knit_print.postmatch_ties <- function(x, ...) {
  markdown_report(
    opened(x)$lines, list(`Spread over tie-breaks` = format_columns(x$table, 3)), x$notes
  )
}

#' @exportS3Method knitr::knit_print
knit_print.postmatch_hidden_bias <- function(x, ...) {
  tables <- list(`Sensitivity to hidden bias` = hidden_bias_table(opened(x)))
  markdown_report(c(x$lines, Reading = x$sentence), tables, x$notes)
}

# nolint end
