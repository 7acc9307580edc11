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

# Pandoc shares out a page by the lengths of a table's rules, if they are over 72 characters in all.
# Each column gets room for its longest word, and then what is spare towards its longest cell.
column_widths <- function(cells) {
  longest <- function(text) max(nchar(text), 1)
  words <- apply(cells, 2, function(text) longest(unlist(strsplit(text, " ", fixed = TRUE))))
  words <- pmin(words, 30) + 2
  wanted <- pmax(pmin(apply(cells[-1, , drop = FALSE], 2, longest), 30) + 2 - words, 0)
  widths <- words + wanted * min(max(72 - sum(words), 0) / max(sum(wanted), 1), 1)
  round(widths * if (ncol(cells) > 4) 2 else 1)
}

markdown_table <- function(table, title) {
  cells <- rbind(c("", colnames(table)), cbind(gsub("`", "", rownames(table), fixed = TRUE), table))
  widths <- column_widths(cells)
  rule <- paste0(c(":", rep("", ncol(table))), strrep("-", widths), c("", rep(":", ncol(table))))
  cells[] <- escape_markdown(cells)
  rows <- apply(rbind(cells[1, ], rule, cells[-1, , drop = FALSE]), 1, paste, collapse = " | ")
  c(paste("Table:", escape_markdown(title)), "", paste("|", rows, "|"), "")
}

# A page is narrower than a console, so the interval is one column and the statistic is left out.
report_cells <- function(summary) {
  cells <- summary_cells(summary, 4)
  if (is.null(summary[["conf.int"]])) {
    return(cells)
  }
  cells[, 3] <- ifelse(is.na(summary$conf.int[, 1]), "", paste(cells[, 3], "to", cells[, 4]))
  colnames(cells)[c(3, ncol(cells))] <- c("95% interval", "p-value")
  cells[, -c(4, ncol(cells) - 1), drop = FALSE]
}

markdown_report <- function(lines, tables, notes) {
  text <- c(
    "", if (length(lines)) paste0("* **", names(lines), ":** ", escape_markdown(lines)), "",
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
  tables <- c(list(report_cells(opened(x))), lapply(x$tables, format_columns, 4))
  names(tables)[1] <- paste(c("Estimates", stats::na.omit(x$lines["Outcome"])), collapse = " for ")
  markdown_report(x$lines, tables, unseen_notes(x$notes, x$key, x$shared_notes))
}

#' @exportS3Method knitr::knit_print
knit_print.postmatch_balance <- function(x, ...) {
  markdown_report(
    opened(x)$lines, lapply(balance_tables(x, 3), format_columns, 10), balance_notes(x)
  )
}

#' @exportS3Method knitr::knit_print
knit_print.postmatch_table_one <- function(x, ...) {
  cells <- as.matrix(x[-1])
  # Pandoc keeps only spaces that cannot break.
  rownames(cells) <- sub("^  ", "\u00a0\u00a0\u00a0", x[[1]])
  markdown_report(NULL, list(`Baseline characteristics` = cells), attr(x, "notes"))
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
