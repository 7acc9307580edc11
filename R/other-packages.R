# Methods through which other packages get our variance and degrees of freedom.
# nolint start: object_name_linter, object_length_linter. The names are the generics' own.

#' @exportS3Method lmtest::coeftest
coeftest.postmatch_result <- function(x, vcov. = NULL, df = NULL, ...) {
  # lmtest cannot take a missing value among the degrees of freedom.
  table <- NextMethod(df = df %||% unname(replace(x$df, is.na(x$df), df.residual(x))))
  structure(table, class = c("postmatch_coeftest", class(table)))
}

# lmtest's own method takes one number of degrees of freedom for all coefficients.
#' @export
confint.postmatch_coeftest <- function(object, parm = NULL, level = 0.95, ...) {
  df <- attr(object, "df")
  bounds <- t_intervals(object[, 1], object[, 2], replace(df, df == 0, Inf), level)
  bounds[parm %||% TRUE, , drop = FALSE]
}

#' @exportS3Method lmtest::coefci
coefci.postmatch_result <- function(x, parm = NULL, level = 0.95, vcov. = NULL, df = NULL, ...) {
  confint(lmtest::coeftest(x, vcov., df, ...), parm, level)
}

#' @exportS3Method lmtest::waldtest
waldtest.postmatch_fit <- function(object, ..., test = NULL) {
  NextMethod(test = wald_distribution(test, df.residual(object)))
}

#' @exportS3Method car::Anova
Anova.postmatch_fit <- function(mod, ..., test.statistic = NULL) {
  NextMethod(test.statistic = wald_distribution(test.statistic, df.residual(mod)))
}

#' @exportS3Method car::linearHypothesis
linearHypothesis.postmatch_result <- function(
  model, hypothesis.matrix, rhs = NULL, test = NULL, ...
) {
  names <- names(coef(model, complete = FALSE))
  combinations <- hypothesis.matrix
  if (is.character(combinations)) {
    combinations <- rbind(car::makeHypothesis(names, combinations, rhs))[, seq_along(names)]
  }
  df <- min(combination_df(model, matrix(combinations, ncol = length(names))))
  NextMethod(test = wald_distribution(test, df), error.df = df)
}

#' @exportS3Method parameters::model_parameters
model_parameters.postmatch_result <- function(model, ci = 0.95, exponentiate = FALSE, ...) {
  others <- list(...)
  refused <- c("vcov", "p_adjust", "standardize", "bootstrap", "keep", "drop", "ci_method")
  refused <- Filter(function(name) !isFALSE(others[[name]] %||% FALSE), refused)
  if (length(refused)) {
    abort(
      "unknown_argument",
      code(refused), " cannot be used on a result of postmatch. Choose the variance when you fit, ",
      "and change the table afterwards."
    )
  }
  ci <- ci %||% 0.95
  table <- tidy(model, conf.int = TRUE, conf.level = ci, exponentiate = isTRUE(exponentiate))
  result <- data.frame(
    Parameter = table$term,
    Coefficient = table$estimate,
    SE = table$std.error * if (isTRUE(exponentiate)) table$estimate else 1,
    CI = ci,
    CI_low = table$conf.low,
    CI_high = table$conf.high,
    t = table$statistic,
    df_error = unname(model$df),
    p = table$p.value
  )
  names(result)[7] <- if (is.finite(df.residual(model))) "t" else "z"
  structure(
    result[!is.na(coef(model)), ],
    class = c("parameters_model", "see_parameters_model", "data.frame"), ci = ci,
    exponentiate = isTRUE(exponentiate), model_class = class(model), digits = 2, ci_digits = 2,
    p_digits = 3, pretty_names = stats::setNames(table$term, table$term),
    footer_text = paste("Std. errors:", model$variance$label)
  )
}

#' @exportS3Method emmeans::recover_data
recover_data.postmatch_fit <- function(object, data = NULL, ...) {
  columns <- take_rows(opened(object)$source, object$sample$rows)
  data <- data %||%
    structure(
      c(columns, list(`(weights)` = weights(object))), class = "data.frame",
      row.names = c(NA, -nobs(object))
    )
  emmeans::recover_data(
    call("lm", formula(object)), stats::delete.response(terms(object)), NULL, data = data, ...
  )
}

#' @exportS3Method emmeans::emm_basis
emm_basis.postmatch_fit <- function(object, trms, xlev, grid, vcov. = vcov, ...) {
  columns <- lapply(
    stats::setNames(nm = intersect(names(grid), names(object$source))), function(name) grid[[name]]
  )
  list(
    X = column_matrix(new_design(object, columns, nrow(grid))$columns),
    bhat = unname(coef(object)),
    nbasis = if (anyNA(coef(object))) qr.Q(qr(null_combinations(object))) else matrix(NA),
    V = emmeans::.my.vcov(object, vcov.),
    dffun = function(k, dfargs) min(dfargs$df[k != 0], max(dfargs$df)),
    dfargs = list(df = object$df[object$solution$kept]),
    misc = emmeans::.std.link.labels(object$family, list())
  )
}

# nolint end
