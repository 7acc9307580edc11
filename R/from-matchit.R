# A matching from a MatchIt object.

matchit_designs <- c(
  subclass = "subclassification", full = "full matching", quick = "generalized full matching",
  exact = "exact matching, which is subclassification", cem = "coarsened exact matching",
  cardinality = "cardinality matching"
)

from_matchit <- function(x, data) {
  info <- x$info
  if (!isTRUE(info$method %in% c("nearest", "optimal", "genetic")) || is.null(x$match.matrix)) {
    abort_design(
      if (isTRUE(info$method %in% names(matchit_designs))) {
        matchit_designs[[info$method]]
      } else {
        "a MatchIt object without pairs"
      }
    )
  }
  if (length(unique(x$s.weights)) > 1) {
    abort_design("sampling weights (`s.weights`)", "Use a survey package on the matched data.")
  }
  if (!is.null(x$call$unit.id)) {
    abort_design("several rows for each unit (`unit.id`)", "Match one row for each unit.")
  }
  units <- matchit_units(x, rust_deep_copy(as_plain_data(data %||% matchit_data(x))))
  matches <- match(x$match.matrix, names(x$treat))
  targets <- match(rownames(x$match.matrix), names(x$treat))[row(x$match.matrix)]
  plan <- list(
    estimand = x$estimand, method = info$method, ratio = info$ratio %||% 1,
    replace = isTRUE(as.vector(info$replace)),
    discarded = as.vector(x$discarded %||% logical(length(x$treat))), ties = "unknown"
  )
  score <- matchit_score(x, units, plan)
  geometry <- matchit_geometry(x, units, score, c(plan, list(treat = units$treat)))
  matching <- imported_matching(
    units, targets[!is.na(matches)], matches[!is.na(matches)], plan, geometry, score
  )
  matching$notes <- c(matching$notes, scarcity_note(matching))
  matching
}

matchit_data <- function(x) {
  data <- tryCatch(eval(x$call$data, environment(x$formula)), error = function(error) NULL)
  data <- if (is.data.frame(data)) data else x$model$data
  if (!is.data.frame(data)) {
    abort("data_mismatch", "The data of this MatchIt object cannot be found. Pass them as `data`.")
  }
  data
}

matchit_units <- function(x, data) {
  if (nrow(data) != length(x$treat)) {
    abort_other_data("it has ", counted(nrow(data), "row"), " and not ", thousands(length(x$treat)))
  }
  # A dot in the formula stands for the columns that the data had then.
  formula <- stats::formula(formula_terms(
    x$formula, data[names(data) %in% c(all.vars(x$formula), names(x$X))]
  ))
  units <- suppressMessages(read_units(formula, data))
  if (all(units$treat != x$treat) && !identical(units$treatment$levels, c("0", "1"))) {
    units$treat <- 1L - units$treat
    units$treatment$levels <- rev(units$treatment$levels)
  }
  check_same_column(x$treat, units$treat, units$treatment$name)
  for (name in names(x$X)) {
    check_same_column(
      x$X[[name]], data[[name]] %||% units$covariates[[name]] %||% x$X[[name]], name
    )
  }
  # Rows that agree on every covariate can still have changed places.
  if (!identical(names(x$treat), rownames(data)) && setequal(names(x$treat), rownames(data))) {
    abort_other_data("its row names are in another order")
  }
  units
}

# The score counts as estimated only if our own fit reproduces it.
matchit_score <- function(x, units, plan) {
  if (is.null(x$distance)) {
    return(NULL)
  }
  values <- as.double(x$distance)
  link <- x$info$link
  if (identical(x$info$distance, "glm") && isTRUE(link_family(link) %in% c("logit", "probit"))) {
    ours <- tryCatch(
      suppressMessages(estimated_score(units, link, plan)), postmatch_error = function(error) NULL
    )
    if (isTRUE(all.equal(ours$values, values, tolerance = 1e-4))) {
      return(list(values = values, model = ours$model))
    }
  }
  list(values = values)
}

matchit_geometry <- function(x, units, score, plan) {
  # Any distance on the covariates serves for local variances, where theirs cannot be rebuilt.
  known <- !isTRUE(x$info$distance_is_matrix) && plan$method != "genetic"
  distance <- if (!is.null(score$model)) {
    "glm"
  } else if (!is.null(score)) {
    "supplied"
  } else {
    x$info$transform %||% "mahalanobis"
  }
  metric <- list(
    distance = if (known) distance else "mahalanobis",
    link = score$model$link,
    mahvars = x$mahvars,
    covariance = "pooled"
  )
  geometry <- suppressMessages(matching_geometry(metric, units, score, plan, x$exact))
  geometry$design$origin <- "MatchIt"
  geometry$design$calipers <- c(x$caliper, if (length(x$info$antiexact)) c(antiexact = NA))
  if (!known) {
    geometry$design$distance <- "unknown"
  }
  geometry
}
