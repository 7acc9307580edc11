#' Plots of a matching
#'
#' All are in base graphics and shades of grey, and draw summaries, so they stay quick and readable
#' at any number of rows.
#'
#' @param x A matching, or a result of [balance()].
#' @param type `"love"`: the absolute standardised difference of each covariate, before and after
#'   matching. `"overlap"`: the score in each arm. `"distribution"`: one covariate in each arm.
#' @param variable For `"distribution"`, a column name or a one-sided formula. Giving it implies
#'   that type.
#' @param threshold Where the Love plot draws its dashed line.
#' @param most The Love plot shows at most this many rows: those worst balanced after matching.
#' @param main A title.
#' @param ... Must be empty.
#'
#' @return What was drawn, invisibly: a matrix of the differences, or a list of each bin's share of
#'   each arm.
#' @examples
#' m <- matchit_style(treat ~ age + educ + black + hisp + marr + nodegree + re74 + re75, nsw_cps)
#' plot(m)
#' plot(m, "overlap")
#' plot(m, variable = "age")
#' @export
plot.postmatch_matching <- function(x, type = NULL, variable = NULL, main = NULL, ...) {
  check_not_matchit_plot(type)
  check_no_dots(...)
  resolve_selections("variable")
  type <- check_choice(
    type %||% if (is.null(variable)) "love" else "distribution",
    c("love", "overlap", "distribution"), "type"
  )
  warn_unused(c(variable = !is.null(variable) && type != "distribution"), "on this type of plot")
  if (type == "love") {
    return(plot(balance(x), main = main))
  }
  variables <- if (type == "overlap") {
    list(Score = opened(x)$distance)
  } else {
    plotted_variable(x, variable)
  }
  if (is.null(variables[[1]])) {
    abort("bad_argument", "This matching has no score to plot. Plot a covariate with `variable`.")
  }
  plot_distributions(variables[[1]], names(variables), x, main)
}

check_not_matchit_plot <- function(type) {
  types <- c("jitter", "histogram", "qq", "ecdf", "density")
  place <- if (is_string(type) && nchar(type) > 1) pmatch(type, types) else NA
  if (!is.na(place)) {
    abort(
      "bad_argument",
      "`type = \"", type, "\"` is MatchIt's. Use ",
      if (place <= 2) "`plot(m, \"overlap\")`" else "`plot(m, variable = ~x)` for a covariate `x`",
      ", or draw MatchIt's own with `plot(as_matchit(m), type = \"", type, "\")`."
    )
  }
}

plotted_variable <- function(matching, variable) {
  variables <- if (is_string(variable) && variable %in% names(matching$covariates)) {
    matching$covariates[variable]
  } else {
    selected_variables(variable, opened(matching)$data, "variable")$variables
  }
  if (length(variables) > 1 || is.matrix(variables[[1]])) {
    abort("bad_argument", "`variable` must be a single column.")
  }
  variables
}

#' @rdname plot.postmatch_matching
#' @export
plot.postmatch_balance <- function(x, threshold = 0.1, most = 30, main = NULL, ...) {
  check_no_dots(...)
  if (!is_number(threshold)) {
    bad_argument("threshold", "a number", threshold)
  }
  differences <- abs(cbind(Before = opened(x)$before[, "std_diff"], After = x$after[, "std_diff"]))
  rownames(differences) <- rownames(x$before)
  total <- nrow(differences)
  worst <- utils::head(order(-differences[, "After"]), check_count(most))
  differences <- differences[sort(worst), , drop = FALSE]
  label <- "Absolute standardised difference"
  if (nrow(differences) < total) {
    label <- paste0(label, "\n(the ", most, " largest after matching, of ", total, ")")
  }
  places <- rev(seq_len(nrow(differences)))
  old <- open_dot_chart(
    rownames(differences), range(0, threshold, differences, na.rm = TRUE), label, main
  )
  on.exit(graphics::par(old))
  graphics::abline(v = c(0, threshold), lty = 1:2, col = "grey40")
  graphics::points(differences[, "Before"], places, pch = 21, bg = "white")
  if (!isTRUE(x$is_unmatched)) {
    graphics::points(differences[, "After"], places, pch = 19)
    top_legend(c("Before", "After matching"), pch = c(21, 19))
  }
  invisible(differences)
}

# Each row's bin, and the bins' `edges` on the axis. Categories also get `labels`.
bin_values <- function(values) {
  if (is.double(values) && is_continuous(values)) {
    edges <- pretty(range(values), 30)
    return(list(
      bins = findInterval(values, edges, rightmost.closed = TRUE, all.inside = TRUE),
      edges = edges
    ))
  }
  labels <- if (is.factor(values)) levels(values) else sort(unique(values))
  bins <- if (is.factor(values)) as.integer(values) else match(values, labels)
  list(
    bins = bins,
    edges = 0.5 + 0:length(labels),
    labels = if (is.double(labels)) format(labels, digits = 3, trim = TRUE) else labels
  )
}

# Two panels of histograms, with the treated above the axis and the controls below.
plot_distributions <- function(values, name, matching, main) {
  binned <- bin_values(values)
  count <- length(binned$edges) - 1
  cells <- binned$bins + count * matching$treat
  shares <- lapply(
    list(
      `Before matching` = matching$s.weights %||% rep(1, length(cells)),
      `After matching` = matching$weights
    ),
    function(weights) {
      totals <- rowsum(weights, cells)
      table <- matrix(0, count, 2, dimnames = list(binned$labels, c("Control", "Treated")))
      table[as.integer(rownames(totals))] <- totals
      prop.table(table, 2)
    }
  )
  old <- graphics::par(
    mfrow = c(1, 2),
    oma = c(0, 0, if (is.null(main)) 0 else 2, 0),
    mar = c(4, 4, 4, 1)
  )
  on.exit(graphics::par(old))
  limits <- c(-1, 1) * Reduce(pmax, lapply(shares, function(table) apply(table, 2, max)))
  for (stage in names(shares)) {
    histogram_panel(shares[[stage]], binned, limits, stage, name)
  }
  graphics::title(main, outer = TRUE)
  invisible(shares)
}

histogram_panel <- function(shares, binned, limits, stage, name) {
  edges <- binned$edges
  labels <- shortened(binned$labels, 0.25 * graphics::par("din")[2])
  upright <- length(labels) &&
    sum(graphics::strwidth(paste0(labels, "m"), "inches")) > 0.3 * graphics::par("din")[1] &&
    max(nchar(labels)) > 3
  depth <- if (upright) {
    max(graphics::strwidth(labels, "inches")) / graphics::par("csi") + 0.5
  } else {
    1.5
  }
  graphics::par(mar = c(depth + 2.5, 4, 4, 1))
  graphics::plot.new()
  graphics::plot.window(range(edges), limits)
  left <- edges[-length(edges)]
  graphics::rect(
    left, 0, edges[-1], shares[, "Treated"], col = "grey35", border = "white", lwd = 0.5
  )
  graphics::rect(
    left, 0, edges[-1], -shares[, "Control"], col = "grey75", border = "white", lwd = 0.5
  )
  graphics::abline(h = 0)
  if (length(labels)) {
    graphics::axis(1, left + 0.5, labels, las = if (upright) 2 else 1)
  } else {
    graphics::axis(1)
  }
  graphics::axis(2, graphics::axTicks(2), paste0(100 * abs(graphics::axTicks(2)), "%"), las = 1)
  graphics::title(stage, line = 2.3, ylab = "")
  graphics::title(ylab = "Share of the arm")
  graphics::title(xlab = shortened(name, 0.4 * graphics::par("din")[1]), line = depth + 1)
  top_legend(c("Treated", "Control"), fill = c("grey35", "grey75"), border = NA)
}
