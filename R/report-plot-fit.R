#' A coefficient's interval under each variance
#'
#' Shows how much the choice of variance matters. The fit's own comes first, in black. The others
#' that are valid for the matching follow, and last the sandwich, dashed, which ignores the
#' matching.
#'
#' @param x A result of [postmatch_lm()] or [postmatch_glm()].
#' @param parm Up to nine coefficients, by name or position. By default, the treatment's.
#' @param level The coverage of the intervals.
#' @param seed A whole number for the bootstrap, fixed so that the plot leaves R's generator alone.
#' @param ... Must be empty.
#' @param main,xlab A title, and a label for the axis.
#'
#' @return A data frame of the intervals, invisibly.
#' @examples
#' m <- matchit_style(treat ~ age + educ + black + hisp + marr + nodegree + re74 + re75, nsw_cps)
#' plot(postmatch_lm(re78 ~ treat + age, m))
#' @export
plot.postmatch_fit <- function(x, parm = NULL, level = 0.95, seed = 1, ..., main = NULL,
                               xlab = NULL) {
  check_no_dots(...)
  names <- names(coef(x, complete = FALSE))
  parm <- names[coefficient_positions(parm %||% treatment_coefficient(x, names), names)]
  if (length(parm) > 9) {
    bad_argument("parm", "at most nine coefficients", parm)
  }
  fits <- rival_fits(x, seed)
  intervals <- do.call(
    rbind,
    lapply(names(fits), function(type) {
      bounds <- unname(confint(fits[[type]], parm, level))
      data.frame(
        term = parm, type = type, estimate = unname(coef(x)[parm]), conf.low = bounds[, 1],
        conf.high = bounds[, 2]
      )
    })
  )
  columns <- ceiling(length(parm) / 3)
  if (length(parm) > 1) {
    old <- graphics::par(mfrow = c(ceiling(length(parm) / columns), columns))
    on.exit(graphics::par(old))
  }
  for (name in parm) {
    interval_panel(intervals[intervals$term == name, ], level, main, xlab)
  }
  invisible(intervals)
}

treatment_coefficient <- function(fit, names) {
  treatment <- fit$matching$treatment
  labels <- c(treatment$name, deparse1(fit$matching$terms[[2]], backtick = TRUE))
  c(
    intersect(c(labels, outer(labels, treatment$levels, paste0)), names),
    setdiff(names, "(Intercept)"), names
  )[1]
}

# The fit under its own variance, and under each other that can be computed for it.
rival_fits <- function(fit, seed) {
  own <- fit$variance$settings
  matching <- with_unit_columns(fit$matching, fit$panel, own[c("cluster", "survey_strata")])
  is_linear <- needs_linear_form(own, matching, fit$sample)
  types <- c(if (!is_linear) kind_of(fit$matching)$types, "sandwich")
  types <- setdiff(types, c(own$type, if (has_clusters(own, fit$matching)) "ai"))
  fits <- lapply(types, function(type) {
    settings <- variance_settings(
      type, cluster = if (type != "sandwich") own$cluster, seed = if (type == "bootstrap") seed
    )
    with_variance(fit, matched_variance(fit_estimator(fit), settings))
  })
  stats::setNames(c(list(fit), fits), c(own$type, types))
}

interval_panel <- function(intervals, level, main, xlab) {
  labels <- c(
    cluster = "Clustered",
    bootstrap = "Matched bootstrap",
    ai = "Abadie-Imbens",
    sandwich = "Sandwich (not valid)"
  )
  title <- paste0(
    shortened(intervals$term[1], 0.3 * graphics::par("fin")[1]), ", ", format(100 * level),
    "% interval"
  )
  old <- open_dot_chart(
    labels[intervals$type], range(0, intervals$conf.low, intervals$conf.high), xlab %||% title, main
  )
  on.exit(graphics::par(old))
  places <- rev(seq_len(nrow(intervals)))
  colours <- c("black", rep("grey45", nrow(intervals) - 1))
  graphics::abline(v = 0, col = "grey60")
  graphics::segments(
    intervals$conf.low, places, intervals$conf.high, col = colours, lwd = 2,
    lty = 1 + (intervals$type == "sandwich")
  )
  graphics::points(intervals$estimate, places, pch = 19, col = colours)
}
