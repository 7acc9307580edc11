#' A forest plot of average effects
#'
#' Each subgroup's effect with its interval, and the test that they are all the same. Ratios are
#' drawn on a log axis. The line of no effect is always in view.
#'
#' @param x A result of [matched_effect()].
#' @param ... Must be empty.
#' @param level The coverage of the intervals.
#' @param labels New names for the subgroups: one for each, or some by name.
#' @param order `"data"`, `"estimate"`, or names of subgroups, which then come first.
#' @param main,xlab,ylab A title, and labels for the axes.
#'
#' @return The rows that were drawn, invisibly, as from `tidy()`.
#' @examples
#' m <- matchit_style(treat ~ age + educ + re74 + re75, nsw_cps, exact = ~marr, replace = TRUE)
#' effects <- matched_effect(postmatch_lm(re78 ~ treat * marr, m), by = ~marr)
#' plot(effects, labels = c("Single", "Married"), xlab = "Effect on earnings, dollars")
#' @export
plot.postmatch_effect <- function(x, ..., level = 0.95, labels = NULL, order = "data", main = NULL,
                                  xlab = NULL, ylab = NULL) {
  check_no_dots(...)
  is_ratio <- opened(x)$contrast != "difference"
  table <- tidy(x, conf.int = TRUE, conf.level = level, exponentiate = is_ratio)
  if (is.character(labels) && is.null(names(labels)) && length(labels) == nrow(table)) {
    names(labels) <- table$term
  }
  labels <- relabelled(rownames(x$means), labels, table$term)
  rows <- forest_order(order, table)
  table <- table[rows, ]
  numbers <- as.matrix(table[c("estimate", "conf.low", "conf.high")])
  widths <- cbind(numbers[, 1], (numbers[, 3] - numbers[, 2]) / 4, numbers[, 2:3, drop = FALSE])
  cells <- at_error_precision(widths, 3)
  texts <- ifelse(
    is.na(table$estimate), "", sprintf("%s (%s, %s)", cells[, 1], cells[, 3], cells[, 4])
  )
  contrast <- sub("^(.)", "\\U\\1", sub("_", " ", x$contrast), perl = TRUE)
  old <- open_dot_chart(
    labels[rows], range(is_ratio, numbers, na.rm = TRUE),
    xlab %||% paste0(contrast, " in ", x$outcome, ", with ", format(100 * level), "% interval"),
    main,
    ylab, 0.85 * max(graphics::strwidth(texts, "inches")) / graphics::par("csi"),
    if (is_ratio) "x" else ""
  )
  on.exit(graphics::par(old))
  places <- rev(seq_along(rows))
  graphics::abline(v = as.double(is_ratio), col = "grey40", lty = 2)
  graphics::segments(table$conf.low, places, table$conf.high, lwd = 2)
  graphics::points(table$estimate, places, pch = 15)
  size <- 0.85 * graphics::par("cex")
  graphics::mtext(texts, 4, 0.5, at = places, las = 1, cex = size)
  if (isTRUE(x$heterogeneity$df > 0)) {
    graphics::mtext(
      paste("Test of equal effects:", p_phrase(x$heterogeneity$p.value)), 3, 0.3, adj = 0,
      cex = size
    )
  }
  invisible(table)
}

forest_order <- function(given, table) {
  if (identical(given, "data") || identical(given, "estimate")) {
    return(if (given == "data") seq_len(nrow(table)) else order(-table$estimate))
  }
  if (!is.character(given) || !all(given %in% table$term)) {
    bad_argument("order", paste("\"data\", \"estimate\", or names among", code(table$term)), given)
  }
  order(match(table$term, given))
}
