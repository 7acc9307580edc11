# gtsummary reads a model through broom.helpers.
# nolint start: object_name_linter, object_length_linter. The names are the generics' own.

#' @exportS3Method broom.helpers::model_get_coefficients_type
model_get_coefficients_type.postmatch_fit <- function(model) {
  switch(
    ratio_name(model) %||% "",
    `Odds ratio` = "logistic", `Risk ratio` = "relative_risk", `Rate ratio` = "poisson",
    `Hazard ratio` = "prop_hazard", "generic"
  )
}

# Rows and events are counted as they are, whatever their weights.
#' @exportS3Method broom.helpers::model_get_n
model_get_n.postmatch_fit <- function(model) {
  shares <- broom.helpers::model_compute_terms_contributions(model)
  counts <- data.frame(term = colnames(shares), n_obs = unname(colSums(shares)))
  attr(counts, "N_obs") <- nobs(model)
  if (model$family$kernel != "gaussian") {
    # The response of a binomial with trials is their share of events.
    trials <- if (NCOL(model$variables[[1]]) == 2 && is_binomial(model$family)) {
      rowSums(model$variables[[1]])
    }
    events <- model$problem$response * trials %||% 1
    counts$n_event <- unname(colSums(shares * events))
    attr(counts, "N_event") <- sum(events)
  }
  counts
}

# nolint end
