# Which rows of a design a fit with aliased coefficients can predict.

# A column for each aliased coefficient: a combination of the regressors that is 0 in every row that
# the model was fitted to. In a Cox model it is one that the baseline hazards absorb.
null_combinations <- function(fit) {
  design <- informative_design(fit)
  is_cox <- fit$family$kernel == "cox"
  if (is_cox) {
    strata <- fit$problem[["stratum"]] %||% numeric(fit$nobs)
    strata <- group_codes(list(strata[fit$problem$weights > 0]))
    design <- design - (rowsum(design, strata) / tabulate(strata))[strata, , drop = FALSE]
  }
  kept <- fit$solution$kept
  combinations <- diag(ncol(design))[, -kept, drop = FALSE]
  combinations[kept, ] <- -qr.coef(
    qr(design[, kept, drop = FALSE], tol = 0), design[, -kept, drop = FALSE]
  )
  if (is_cox) {
    # What the other columns do not explain is a function of time, and is absorbed by itself.
    left <- apply(abs(design %*% combinations), 2, max)
    combinations[kept, left > 1e-6 * column_sizes(fit) %*% abs(combinations)] <- 0
  }
  combinations
}

informative_design <- function(fit) {
  column_matrix(take_rows(fit$problem$design, which(fit$problem$weights > 0)))
}

column_sizes <- function(fit) {
  vapply(fit$problem$design, function(column) max(abs(unpacked(column))), 0)
}

# The value of each of those combinations in each row of `design`, with rounding errors set to 0.
# In a Cox model it is counted from the nearest value that a baseline hazard absorbs.
null_gaps <- function(fit, design, combinations = null_combinations(fit)) {
  gaps <- design %*% combinations
  tolerance <- 1e-6 * rep(drop(column_sizes(fit) %*% abs(combinations)), each = nrow(design))
  if (fit$family$kernel == "cox") {
    absorbed <- informative_design(fit) %*% combinations
    for (place in seq_len(ncol(gaps))) {
      values <- sort(unique(absorbed[, place]))
      nearest <- findInterval(gaps[, place], (values[-1] + values[-length(values)]) / 2) + 1
      gaps[, place] <- gaps[, place] - values[nearest]
    }
  }
  replace(gaps, which(abs(gaps) <= tolerance), 0)
}

inestimable_rows <- function(fit, design) {
  if (!anyNA(fit$coefficients)) {
    return(integer())
  }
  rows_with(null_gaps(fit, design), function(gaps) gaps != 0)
}
