# The Abadie-Imbens variance, which `ai_se()` and the regressions share.

neighbor_settings <- function(neighbors, ps_adjust, ps_distance) {
  list(
    neighbors = if (!is.null(neighbors)) check_count(neighbors, least = 0),
    ps_adjust = if (!is.null(ps_adjust)) check_flag(ps_adjust),
    ps_distance = check_choice(ps_distance, c("euclidean", "mahalanobis"))
  )
}

neighbor_count <- function(settings, matching) {
  count <- settings$neighbors %||% if (matching$design$on_score) 1 else 2
  if (!is.null(settings$neighbors)) {
    check_limit(count * length(matching$treat), "pairs", "`neighbors` asks for", "Lower it.")
  }
  count
}

# Calls an estimator that looks for neighbours. Strata bind that search, and calipers do not.
call_with_neighbors <- function(estimator, input, matching, available, on_too_few = abort_too_few) {
  size <- length(matching$treat)
  # Without covariates there is no reuse either, and so no search.
  space <- matching$space %||% list(coordinates = list(numeric(size)), weights = 1)
  input$space <- space[intersect(names(space), c("coordinates", "weights", "transform", "strata"))]
  input$treat <- matching$treat
  input$available <- available
  failures <- list(too_few_neighbors = function(failure) on_too_few(failure, matching))
  call_rust(estimator, input, 5 * size * length(space$coordinates), failures)
}

abort_too_few <- function(failure, matching) {
  exact <- matching$design$exact
  place <- if (length(exact)) {
    paste("The stratum", group_labels(matching$covariates[exact], failure$row))
  } else {
    "The sample"
  }
  abort(
    "small_stratum",
    place, " is too small for a local variance: row ", failure$row, " needs ",
    counted(failure$wanted, "neighbour"), " with a known outcome, and has ", failure$found,
    ". Lower `neighbors` (in `ai_se()`, 0 assumes a constant variance)",
    if (length(exact)) ", or match exactly on fewer variables", "."
  )
}

abadie_imbens_label <- function(neighbors) {
  paste0(
    "Abadie-Imbens, ",
    if (neighbors == 0) "homoskedastic" else paste("robust with", counted(neighbors, "neighbour"))
  )
}

# An influence function's variance differs between rows even where the outcome's does not.
pooled_note <- function(rank) {
  note <- paste0(
    "`neighbors = 0` is valid only for the treatment's coefficient in a model with no other ",
    "regressor. Use at least 1."
  )
  (if (rank > 2) abort else warn)("invalid_variance", note)
  note
}

abadie_imbens_variance <- function(estimator, settings) {
  matching <- estimator$matching
  sample <- estimator$sample
  check_enough_sets(length(sample$sizes))
  neighbors <- neighbor_count(settings, matching)
  pooled <- if (neighbors == 0 && is.null(sample$set_of)) pooled_note(estimator$rank)
  # Unmatched units matter only as neighbours, and without reuse or a score nothing needs any.
  terms <- estimator$influence_per_use(is.null(sample$set_of) || !is.null(matching$score_model))
  input <- list(sets = sample$sets, influence = terms$influence, neighbors = neighbors)
  variance <- list(
    covariance = call_with_neighbors(
      rust_abadie_imbens, input, matching, terms$available
    )$covariance,
    df = Inf,
    label = paste(abadie_imbens_label(neighbors), "on the influence function"),
    notes = c(pooled, few_clusters_note(length(sample$sizes), estimator$rank))
  )
  with_score_correction(variance, estimator, terms, settings)
}
