#' @rdname postmatch_fit
#' @importFrom stats anova
#' @export
anova.postmatch_fit <- function(object, ..., test = NULL) {
  others <- list(...)
  if (length(others) > 1 || !all(vapply(others, inherits, NA, "postmatch_fit"))) {
    abort(
      "bad_argument",
      "`anova()` takes one fit from this package, or two that are nested, and nothing else."
    )
  }
  tests <- if (length(others)) {
    nested_test(opened(object), opened(others[[1]]))
  } else {
    term_tests(opened(object))
  }
  fit <- tests$fit
  table <- t(vapply(tests$groups, wald_test, numeric(4), fit = fit))
  colnames(table) <- c("Df", "Res.Df", "F", "Pr(>F)")
  if (wald_distribution(test, df.residual(fit)) == "Chisq") {
    statistic <- table[, 1] * table[, 3]
    chance <- stats::pchisq(statistic, table[, 1], lower.tail = FALSE)
    table <- cbind(Df = table[, 1], Chisq = statistic, `Pr(>Chisq)` = chance)
    rownames(table) <- names(tests$groups)
  }
  heading <- c(tests$title, paste0("Std. errors: ", fit$variance$label, "\n"))
  structure(as.data.frame(table), heading = heading, class = c("anova", "data.frame"))
}

wald_distribution <- function(test, df) {
  check_choice(test %||% if (is.finite(df)) "F" else "Chisq", c("F", "Chisq"), "test")
}

term_tests <- function(fit) {
  kept <- fit$solution$kept
  labels <- attr(terms(fit), "term.labels")
  groups <- split(kept, factor(fit$assign[kept], seq_along(labels), labels), drop = TRUE)
  list(fit = fit, groups = groups, title = "Wald tests of each term, given all the others")
}

nested_test <- function(first, second) {
  fits <- list(first, second)
  fits <- fits[order(vapply(fits, function(fit) length(fit$solution$kept), 0))]
  columns <- lapply(fits, function(fit) fit$problem$design[fit$solution$kept])
  shared <- c("family", "response", "offset", "weights")
  nested <- identical(fits[[1]]$problem[shared], fits[[2]]$problem[shared]) &&
    length(columns[[1]]) < length(columns[[2]]) &&
    identical(columns[[1]], columns[[2]][names(columns[[1]])])
  if (!nested) {
    abort(
      "bad_argument",
      "The two fits must have the same outcome, family and matched rows, and the coefficients of ",
      "one must be among those of the other. Otherwise use `car::linearHypothesis()`."
    )
  }
  extra <- setdiff(names(columns[[2]]), names(columns[[1]]))
  groups <- stats::setNames(
    list(match(extra, names(fits[[2]]$coefficients))), enumerate(extra, most = 3)
  )
  list(
    fit = fits[[2]],
    groups = groups,
    title = "Wald test of the coefficients that the smaller model lacks"
  )
}

# The degrees of freedom, F and p-value for the hypothesis that these coefficients are all 0.
wald_test <- function(positions, fit) {
  errors <- standard_errors(fit)[positions]
  ratios <- fit$coefficients[positions] / errors
  correlations <- fit$vcov[positions, positions, drop = FALSE] / outer(errors, errors)
  if (any(errors == 0) || rcond(correlations) < 1e-12) {
    abort(
      "too_few_sets",
      "The covariance of ", code(names(errors)), " is singular, so they cannot be tested ",
      "together. Use fewer coefficients, or more sets."
    )
  }
  count <- length(positions)
  statistic <- sum(ratios * solve(correlations, ratios)) / count
  df <- min(fit$df[positions])
  c(count, df, statistic, stats::pf(statistic, count, df, lower.tail = FALSE))
}
