# What full matching adds to a search: limits on its sets, and a word on who is left out.

# The least and the most partners of a treated unit, and then of a control. The limits are on
# matches for each target, and a limit under 1 is on targets for each match.
full_limits <- function(options, estimand, table) {
  least <- options$min.controls %||% 0
  most <- options$max.controls %||% Inf
  check_full_limits(least, most)
  # The margin keeps a reciprocal such as 1 / 49 from rounding the wrong way.
  down <- function(value) floor(value + 1e-9)
  up <- function(value) ceiling(value - 1e-9)
  limits <- list(
    least_partners = pmax(c(down(least), down(1 / most)), 1),
    most_partners = pmax(c(up(most), up(1 / least)), 1)
  )
  forbids <- c(
    "A `caliper`" = !is.null(options$caliper), "`antiexact`" = !is.null(options$antiexact),
    "`Inf` in `distance`" = max(table, 0) == Inf
  )
  if (any(forbids) && (least > 0 || limits$least_partners[2] > 1)) {
    abort(
      "bad_argument",
      names(which(forbids))[1], " cannot go with `min.controls`, or with `max.controls` of 1/2 or ",
      "less, since no quick method then finds the optimum. Leave out one of them."
    )
  }
  if (estimand == "ATC") lapply(limits, rev) else limits
}

check_full_limits <- function(least, most) {
  if (!is_number(least) || least < 0) {
    bad_argument("min.controls", "a number that is not negative", least)
  }
  if (!is.numeric(most) || length(most) != 1 || !isTRUE(most > 0 && most >= least)) {
    bad_argument("max.controls", "a positive number, and at least `min.controls`", most)
  }
}

# Targets that are left out change the estimand, and have a warning of their own.
left_out_note <- function(matching) {
  rows <- which(matching$weights == 0 & !matching$discarded)
  if (length(rows)) {
    note <- paste0(
      "Full matching leaves out ", counted(length(rows), "unit"), " (", which_rows(rows),
      "), for which calipers, `exact` or the limits on the sets leave no partner."
    )
    inform("left_out", note)
    note
  }
}
