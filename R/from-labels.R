# A matching from a data frame with a column of set labels.

from_labels <- function(data, treat, set, covariates, estimand) {
  data <- rust_deep_copy(as_plain_data(data, "matching"))
  set <- set %||% intersect(c("subclass", "set"), names(data))[1]
  if (!is_string(set)) {
    abort(
      "bad_argument",
      "A data frame is a matching only if it has a column of set labels. Name it with ",
      "`as_matching(set = )`, or match first with `matchit_style()`."
    )
  }
  check_present(set, data, "set")
  labels <- as_variable(gather_columns(set, data, emptyenv())[[1]], set)
  rows <- which(!is.na(labels) & nzchar(as.character(labels)))
  if (is.matrix(labels) || length(rows) == 0) {
    abort("nothing_matched", code(set), " must be one column that labels the matched sets.")
  }
  codes <- match(labels[rows], unique(labels[rows]))
  check_distinct_units(data, rows, codes)
  units <- read_units(
    treatment_formula(treat %||% varying_treatment(data, rows, codes), covariates, data), data
  )
  treated <- units$treat[rows] == 1
  estimand <- labelled_estimand(treated, codes, labels[rows], estimand)
  is_target <- treated == (estimand == "ATT")
  target_of <- replace(integer(max(codes)), codes[is_target], rows[is_target])

  plan <- list(
    estimand = estimand,
    treat = units$treat,
    discarded = logical(nrow(data)),
    ties = "unknown"
  )
  geometry <- if (!is.null(covariates)) {
    covariate_space(
      list(terms = units$terms, variables = units$covariates), "mahalanobis", "total", plan
    )
  }
  geometry$design <- list(
    distance = "unknown", on_score = FALSE, origin = paste("the labels in", set), set = set,
    own_columns = c("subclass"[set == "subclass"], "weights")
  )
  matching <- imported_matching(
    units, target_of[codes[!is_target]], rows[!is_target], plan["estimand"], geometry
  )
  check_implied_weights(data[["weights"]], matching$weights, rows)
  matching
}

# `MatchIt::get_matches()` lists a reused unit once in each of its sets, under one `id`.
check_distinct_units <- function(data, rows, codes) {
  id <- data[["id"]][rows]
  across_sets <- is.atomic(id) && anyDuplicated(id[!duplicated(paste(id, codes))]) > 0
  if (across_sets && length(unique(id)) >= max(codes)) {
    abort_design(
      "set labels in which a unit appears more than once, as `id` shows that some do here",
      "Pass the matching itself, or rename `id` if it does not identify units."
    )
  }
}

varying_treatment <- function(data, rows, codes) {
  found <- find_treatment(data, function(column) {
    first <- column[rows] %in% column[rows[1]]
    all(tabulate(codes[first], max(codes)) > 0 & tabulate(codes[!first], max(codes)) > 0)
  })
  if (length(found) == 0 && "treat" %in% names(data)) {
    return("treat")
  }
  if (length(found) != 1) {
    abort_ambiguous_treatment(found)
  }
  if (found != "treat") {
    inform(
      "treatment_guess",
      "Taking ", code(found), " as the treatment, since it varies within every set."
    )
  }
  found
}

labelled_estimand <- function(treated, codes, labels, estimand) {
  counts <- list(
    ATT = tabulate(codes[treated], max(codes)),
    ATC = tabulate(codes[!treated], max(codes))
  )
  one_armed <- which(counts$ATT == 0 | counts$ATC == 0)
  if (length(one_armed)) {
    abort(
      "unsupported_design",
      "The set ", quoted(unique(labels)[one_armed]),
      " has units of only one arm. Give such rows the label NA."
    )
  }
  fitting <- names(Filter(function(count) all(count == 1), counts))
  wanted <- if (is.null(estimand)) {
    fitting
  } else {
    intersect(check_choice(estimand, c("ATT", "ATC")), fitting)
  }
  if (length(wanted) == 0) {
    abort_design("subclassification or full matching, where sets have several targets")
  }
  wanted[1]
}

check_implied_weights <- function(given, implied, rows) {
  if (is.numeric(given) && !isTRUE(all.equal(as.double(given[rows]), implied[rows]))) {
    abort_design(
      "sampling weights, and the column `weights` is not what the sets imply",
      "If it is not a weight for this analysis, rename it."
    )
  }
}
