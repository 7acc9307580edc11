# nolint start: object_name_linter, object_length_linter. The names are the generics' own.

#' @exportS3Method marginaleffects::get_coef
get_coef.postmatch_fit <- function(model, ...) {
  coef(model, complete = FALSE)
}

#' @exportS3Method marginaleffects::set_coef
set_coef.postmatch_fit <- function(model, coefs, ...) {
  model$coefficients[model$solution$kept] <- coefs
  model
}

#' @exportS3Method marginaleffects::get_vcov
get_vcov.postmatch_fit <- function(model, vcov = NULL, ...) {
  if (isFALSE(vcov)) {
    return(NULL)
  }
  warn_of_fixed_covariates(model)
  stats::vcov(with_supplied_vcov(model, if (!isTRUE(vcov)) vcov), complete = FALSE)
}

#' @exportS3Method marginaleffects::get_predict
get_predict.postmatch_fit <- function(model, newdata = NULL, type = "response", ...) {
  newdata <- if (!is.null(newdata)) as.data.frame(newdata)
  estimates <- unname(predict(model, newdata, type %||% "response"))
  data.frame(rowid = newdata[["rowid"]] %||% seq_along(estimates), estimate = estimates)
}

# nolint end

# marginaleffects asks no model for its degrees of freedom, so they are put in place of its default.
check_for_margins <- function(model, ...) {
  names <- c("predictions", "comparisons", "hypotheses")
  callers <- mget(names, asNamespace("marginaleffects"), ifnotfound = list(NULL))
  for (place in seq_len(sys.nframe())) {
    frame <- sys.frame(place)
    if (any(vapply(callers, identical, NA, sys.function(place))) && identical(frame$df, Inf)) {
      frame$df <- df.residual(model)
    }
  }
  opened(model)
}

# The fits whose users have had the warning.
forewarned <- new.env()

warn_of_fixed_covariates <- function(fit) {
  key <- paste(c(deparse1(formula(fit)), fit$nobs, fit$solution$coefficients[1]), collapse = " ")
  if (effect_varies(fit) && !key %in% forewarned$keys) {
    forewarned$keys <- c(forewarned$keys, key)
    warn(
      "fixed_covariates",
      "In this model the effect varies with the covariates, which marginaleffects takes as fixed. ",
      "The errors of its averages are then too small, at times by half. Use `matched_effect()` ",
      "for those. Predictions and contrasts at given values are right."
    )
  }
}

effect_varies <- function(fit) {
  treat <- fit$matching$treat[fitted_units(fit)]
  columns <- fit$problem$design[intersect(fit$solution$kept, which(fit$assign > 0))]
  others <- !vapply(columns, follows_arm, NA, treat)
  factors <- attr(terms(fit), "factors")
  is_arm <- vapply(fit$variables, follows_arm, NA, treat)
  interacts <- length(factors) && any(factors[is_arm, attr(terms(fit), "order") > 1] > 0)
  interacts || (fit$family$link != "identity" && any(others))
}
