# A matching from a result of `Matching::Match()`.

from_match <- function(x, data, treat) {
  if (is.null(data)) {
    abort("data_mismatch", "A `Match()` result does not hold its data. Pass them as `data`.")
  }
  data <- rust_deep_copy(as_plain_data(data))
  if (nrow(data) != x$orig.nobs) {
    abort_other_data(
      "it has ", counted(nrow(data), "row"), " and not ", thousands(x$orig.nobs),
      " (`CommonSupport = TRUE` drops rows)"
    )
  }
  rows <- as.integer(c(x$index.treated, x$index.control))
  targets <- switch(
    x$estimand,
    ATT = x$index.treated,
    ATC = x$index.control,
    ATE = x$MatchLoopC[, 1]
  )
  matches <- x$index.treated + x$index.control - targets
  check_equal_shares(x, targets)
  treat <- treat %||% match_treatment(x, data, rows)
  columns <- match_columns(x, data, rows)
  units <- read_units(
    treatment_formula(treat, if (length(columns$names)) columns$names, data), data
  )
  check_same_column(x$mdata$Tr, units$treat[rows], treat)

  known <- if (columns$complete) rep(TRUE, nrow(data)) else seq_len(nrow(data)) %in% rows
  plan <- list(treat = units$treat, discarded = !known, ties = "all")
  geometry <- list(
    space = fit_metric(columns$values, "scaled_euclidean", "total", plan),
    design = list(
      distance = "unknown",
      on_score = FALSE,
      origin = "Matching::Match",
      located = known
    )
  )
  imported_matching(units, targets, matches, list(estimand = x$estimand), geometry)
}

check_equal_shares <- function(x, targets) {
  if (!isTRUE(all.equal(x$weights * tabulate(targets)[targets], rep(1, length(targets))))) {
    abort_design(
      "sampling weights (`weights` in `Match()`)", "Use a survey package on the matched data."
    )
  }
}

match_treatment <- function(x, data, rows) {
  found <- find_treatment(data, function(column) {
    arms <- split(column[rows], x$mdata$Tr)
    all(lengths(lapply(arms, unique)) == 1) && !identical(arms[[1]][1], arms[[2]][1])
  })
  if (length(found) == 0) {
    abort_other_data("no column is the treatment of the matched rows")
  }
  if (length(found) > 1) {
    abort_ambiguous_treatment(found)
  }
  found
}

# Match() keeps `X` and `Y` for the matched rows only. Finding them in `data` checks its rows, and
# gives `X` for the other rows.
match_columns <- function(x, data, rows) {
  find <- function(values) {
    fits <- function(name) {
      column <- data[[name]]
      is.atomic(column) &&
        !is.matrix(column) &&
        length(differing_rows(values, column[rows], name)) == 0
    }
    Find(fits, names(data)) %||% NA_character_
  }
  matched <- split_columns(as.matrix(x$mdata$X))
  names <- vapply(matched, find, "")
  for (name in intersect(colnames(x$mdata$X)[is.na(names)], names(data))) {
    check_same_column(x$mdata$X[, name], data[[name]][rows], name)
  }
  if (all(is.na(names)) && (length(unique(x$mdata$Y)) < 2 || is.na(find(x$mdata$Y)))) {
    abort(
      "data_mismatch",
      "`data` has neither the `X` nor the `Y` of the matched rows, so it cannot be checked ",
      "against the matching. Give the same rows in the same order, with `X` as columns."
    )
  }
  values <- Map(
    function(values, name) {
      if (is.na(name)) {
        replace(numeric(nrow(data)), rows, values)
      } else {
        as.double(comparable(data[[name]], name))
      }
    },
    matched, names
  )
  names(values) <- ifelse(is.na(names), paste0("X", seq_along(names)), names)
  list(values = values, names = unique(names[!is.na(names)]), complete = !anyNA(names))
}
