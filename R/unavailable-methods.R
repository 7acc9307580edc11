# Generics whose default method would fail obscurely, or give a number that ignores the matching.

abort_unavailable <- function(what, remedy) {
  abort("unavailable", "A result of postmatch has no ", what, ". ", remedy)
}

#' @importFrom stats logLik
#' @export
logLik.postmatch_result <- function(object, ...) {
  abort_unavailable("likelihood, as matched units are not independent", "Use `anova()`.")
}

#' @importFrom stats sigma
#' @export
sigma.postmatch_result <- function(object, ...) {
  abort_unavailable("residual standard error", "Its errors come from `vcov()`.")
}

#' @exportS3Method sandwich::estfun postmatch_result
estfun.postmatch_result <- function(x, ...) { # nolint: object_name_linter. An S3 method.
  abort_unavailable("sandwich of its own", "Use `vcov()`, or `vcov_matched()` for another type.")
}

#' @export
plot.postmatch_result <- function(x, ...) {
  abort_unavailable("plot, unless it is a regression", "Plot its matching, or `tidy()` of it.")
}
