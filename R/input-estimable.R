# Which rows of a design a fit with aliased coefficients can predict.

# A column for each aliased coefficient: a combination of the regressors that is 0 in every row that
# the model was fitted to.
null_combinations <- function(fit) {
  design <- column_matrix(take_rows(fit$problem$design, which(fit$problem$weights > 0)))
  kept <- fit$solution$kept
  combinations <- diag(ncol(design))[, -kept, drop = FALSE]
  combinations[kept, ] <- -qr.coef(
    qr(design[, kept, drop = FALSE], tol = 0), design[, -kept, drop = FALSE]
  )
  combinations
}

column_sizes <- function(fit) {
  vapply(fit$problem$design, function(column) max(abs(column)), 0)
}

# The value of each of those combinations in each row of `design`, with rounding errors set to 0.
null_gaps <- function(fit, design, combinations = null_combinations(fit)) {
  gaps <- design %*% combinations
  tolerance <- 1e-6 * rep(drop(column_sizes(fit) %*% abs(combinations)), each = nrow(design))
  replace(gaps, which(abs(gaps) <= tolerance), 0)
}

inestimable_rows <- function(fit, design) {
  if (!anyNA(fit$coefficients)) {
    return(integer())
  }
  rows_with(null_gaps(fit, design), function(gaps) gaps != 0)
}
