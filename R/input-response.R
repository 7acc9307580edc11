# The families that Rust fits, and their responses.

least_squares <- list(family = "gaussian", link = "identity", kernel = "gaussian")

family_kernels <- c(
  gaussian.identity = "gaussian", binomial.logit = "logit", binomial.probit = "probit",
  binomial.log = "log_binomial", poisson.log = "poisson"
)

read_family <- function(family) {
  given <- family
  if (is_string(family) && nzchar(family)) {
    family <- get0(family, asNamespace("stats"), mode = "function")
  }
  if (is.function(family)) {
    family <- on_failure(family())
  }
  if (!inherits(family, "family")) {
    bad_argument("family", "a family such as `binomial()` or `poisson()`", given)
  }
  kernel <- family_kernels[paste(sub("^quasi", "", family$family), family$link, sep = ".")]
  if (is.na(kernel)) {
    abort(
      "bad_argument",
      "The family ", family$family, " with the ", family$link, " link is not built in. Fit it ",
      "with `glm()` on `matched_data()`, and pass that to `vcov_matched(fit, matching = )`."
    )
  }
  list(family = family$family, link = family$link, kernel = unname(kernel))
}

is_binomial <- function(family) {
  endsWith(family$family, "binomial")
}

# The response as numbers, and the `trials` behind each if it is a proportion of counts.
read_response <- function(value, name, family) {
  if (family$kernel == "cox") {
    columns <- follow_up_columns(value)
    return(list(values = columns$response, follow_up = columns[names(columns) != "response"]))
  }
  if (is_binomial(family) && NCOL(value) == 2) {
    trials <- value[, 1] + value[, 2]
    return(list(values = ifelse(trials == 0, 0, value[, 1] / trials), trials = trials))
  }
  if (is_binomial(family) && is.factor(value) && nlevels(used_levels(value)) == 2) {
    value <- as.integer(used_levels(value)) == 2
  }
  list(values = outcome_numbers(value, name))
}

outcome_numbers <- function(value, name) {
  if (is.matrix(value)) {
    abort(
      "bad_outcome",
      "The outcome ", code(name), " has several columns. Fit one at a time. For a ",
      "survival outcome, use `postmatch_cox()` or `matched_survival()`."
    )
  }
  if (is.factor(value) || is.character(value)) {
    abort(
      "bad_outcome",
      "The outcome ", code(name), " holds text or categories (such as ",
      quoted(utils::head(unique(value[!is.na(value)]), 3)),
      "). Recode two categories as 0 and 1, and convert numbers or dates, minding decimal commas ",
      "and codes for missing values."
    )
  }
  as.double(value)
}

out_of_range <- function(response, family) {
  values <- response$values
  if (family$kernel == "gaussian") {
    return(integer())
  }
  negative <- if (is.null(response$trials)) FALSE else response$trials < 0
  which(values < 0 | (is_binomial(family) & values > 1) | negative)
}

check_response <- function(response, name, family, rows) {
  trials <- response$trials
  check_magnitude(if (is.null(trials)) response$values else response$values + trials, name, rows)
  outside <- out_of_range(response, family)
  if (length(outside)) {
    abort(
      "bad_outcome",
      "The outcome ", code(name), " must be ",
      if (is_binomial(family)) "between 0 and 1" else "0 or more", " for the ", family$family,
      " family, and is not in ", which_rows(rows[outside]), ". Recode it, or change the family."
    )
  }
}

model_problem <- function(family, design, response, offset, weights) {
  problem <- list(
    family = family$kernel,
    design = design$columns,
    response = response$values,
    offset = offset,
    weights = if (is.null(response$trials)) weights else weights * response$trials
  )
  c(problem, response$follow_up, ties = family$ties)
}
