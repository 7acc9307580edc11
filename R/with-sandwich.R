# The defaults of sandwich and clubSandwich would take our covariance for a classical one, or
# resample single rows.
# nolint start: object_name_linter. The names are the generics' own.

#' @exportS3Method sandwich::estfun postmatch_result
estfun.postmatch_result <- function(x, ...) {
  abort_no_sandwich()
}

#' @exportS3Method sandwich::bread postmatch_result
bread.postmatch_result <- function(x, ...) {
  abort_no_sandwich()
}

#' @exportS3Method clubSandwich::vcovCR postmatch_result
vcovCR.postmatch_result <- function(obj, cluster, type, target, inverse_var, form, ...) {
  abort_no_sandwich()
}

#' @exportS3Method sandwich::vcovBS postmatch_result
vcovBS.postmatch_result <- function(x, ...) {
  abort_row_bootstrap()
}

# nolint end

abort_no_sandwich <- function() {
  abort_unavailable("sandwich of its own", "Use `vcov()`, or `vcov_matched()` for another type.")
}
