# What the variances need of one of our own fits. `matched_variance()` describes the fields.

fit_estimator <- function(fit) {
  input <- list(model = fit$problem, fit = fit$solution)
  rank <- length(fit$solution$kept)
  list(
    matching = fit$matching,
    sample = fit$sample,
    names = names(fit$coefficients),
    kept = fit$solution$kept,
    rank = rank,
    least_squares = fit$family$kernel == "gaussian",
    influence = function(clusters = NULL) {
      call_rust(rust_influence, c(input, list(clusters = clusters)), fit$nobs * rank)
    },
    influence_per_use = function(everyone) {
      if (!everyone || length(unstable_variables(fit, seq_along(fit$matching$treat)))) {
        weighted <- call_rust(rust_influence, input, fit$nobs * rank)$influence
        return(matched_per_use(weighted, fit$matching, fit$sample))
      }
      everywhere <- problem_on_all_rows(fit, fit$sample$per_use[fit$matching$treat + 1L])
      input$model <- everywhere$problem
      if (length(fit$separated)) {
        # A row at its limit has no influence, whether it was matched or not.
        limits <- inestimable_rows(fit, column_matrix(input$model$design))
        input$model$weights[c(limits, fit$sample$rows[fit$separated])] <- 0
      }
      influence <- call_rust(rust_influence, input, length(everywhere$available) * rank)$influence
      faulty <- if (!is.finite(sum(influence))) rows_with(influence, Negate(is.finite))
      influence[faulty, ] <- 0
      list(influence = influence, available = replace(everywhere$available, faulty, FALSE))
    },
    bootstrap = function(settings) {
      call_rust(rust_bootstrap, c(input, settings), fit$nobs * rank * settings$replications / 20)
    }
  )
}

# The influence per use in all rows, from the weighted influence of the matched ones.
matched_per_use <- function(influence, matching, sample) {
  rows <- sample$rows
  everyone <- matrix(0, length(matching$treat), ncol(influence))
  everyone[rows, ] <- influence * (sample$per_use[matching$treat[rows] + 1L] / sample$weights[rows])
  list(influence = everyone, available = sample$weights > 0)
}
