# Rows of a labelled data frame that are not the independent units that they seem to be.

# `MatchIt::get_matches()` and files of pairs list a reused unit once in each of its sets. That shows
# in the column `id`, or else in whole rows of the `data` that are the same.
check_distinct_units <- function(data, id, codes, treated) {
  repeats <- function(units) duplicated(units) & !duplicated(group_codes(list(units, codes)))
  data <- Filter(function(column) is.atomic(column) && is.null(dim(column)), data)
  if (!is.null(data[[id]])) {
    units <- match(data[[id]], data[[id]])
    if (any(repeats(units)) && length(unique(units)) >= max(codes)) {
      abort_design(
        paste("set labels in which a unit appears more than once, as", code(id), "shows here"),
        "Pass the matching itself, or rename ", code(id), " if it does not identify units."
      )
    }
  }
  if (!is.null(Find(function(column) !anyDuplicated(column), data))) {
    return(invisible())
  }
  columns <- lapply(data, function(column) match(column, column))
  units <- group_codes(columns)
  is_repeat <- repeats(units)
  if (any(is_repeat) && is_beyond_chance(is_repeat, columns, max(units), treated)) {
    abort_design(
      paste0(
        "set labels in which a unit appears more than once, and ", which_rows(which(is_repeat)),
        " of the labelled ones repeat earlier rows in every column"
      ),
      "Pass the matching itself. If they are different units, add a column that tells them apart."
    )
  }
}

# Rows of few values agree by chance. Then no two columns tell as many rows apart as all together
# do, and each arm has about the square of its size's share of the repeats.
is_beyond_chance <- function(is_repeat, columns, count, treated) {
  telling <- sum(vapply(columns, function(column) length(unique(column)) == count, NA))
  share <- sum(treated)^2 / (sum(treated)^2 + sum(!treated)^2)
  is_uneven <- count > length(treated) / 2 &&
    stats::binom.test(sum(is_repeat & treated), sum(is_repeat), share)$p.value < 1e-6
  (telling >= 2 && count > 20) || is_uneven
}

# Stacked matchings share their labels, which turns their sets into strata of one composition.
check_not_stacked <- function(codes, treated, set) {
  counts <- cbind(tabulate(codes[treated], max(codes)), tabulate(codes[!treated], max(codes)))
  is_alike <- all(counts[, 1] * counts[1, 2] == counts[, 2] * counts[1, 1])
  if (nrow(counts) >= 5 && is_alike && any(counts[, 1] > 1 & counts[, 2] > 1)) {
    abort(
      "bad_column",
      "Every label in ", code(set), " has the same ratio of controls to treated, and some have ",
      "several of each, as when matchings are stacked. Give each matching labels of its own, as ",
      "`rbind()` of `matched_data()` does. If they are strata, say so with `as_matching(set = )`."
    )
  }
}
