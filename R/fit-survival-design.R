# The data of a survival formula, which the Cox model and the curves share.

# As `outcome_variables()`, with the outcome as a matrix, and with its `causes`.
survival_variables <- function(formula, given) {
  observed <- row_matching(given$matching, given$panel, formula)
  terms <- formula_terms(formula, observed$data)
  source <- source_columns(terms, observed$data)
  units <- given$panel$unit_of %||% seq_along(observed$treat)
  used <- is_used(given)
  outcome <- read_survival(terms[[2]], source, length(units), environment(terms))
  values <- checked_times(outcome, used)
  name <- deparse1(terms[[2]])
  plain <- without_strata(terms, name)
  if (length(plain$strata)) {
    if ("subclass" %in% unlist(lapply(plain$strata, all.vars)) && is.null(source$subclass)) {
      source$subclass <- sets_as_strata(given$matching)[units]
    }
    values <- cbind(values, stratum = stratum_codes(plain$strata, source, used, terms))
  }
  design <- outcome_variables(plain$formula, given, stats::setNames(list(values), name))
  design$notes <- c(design$notes, overlap_note(design))
  c(
    design,
    list(
      formula = stats::formula(terms), causes = outcome$causes,
      strata = vapply(plain$strata, deparse1, "", USE.NAMES = FALSE)
    )
  )
}

# Rows of one unit that are at risk together. They may be meant, as for two eyes of one patient.
overlap_note <- function(design) {
  units <- if (!is.null(design$panel)) fitted_units(design)
  if (!anyDuplicated(units)) {
    return(NULL)
  }
  times <- follow_up_columns(design$variables[[1]])
  groups <- group_codes(c(list(units), times[names(times) == "stratum"]))
  starts <- times[["start"]] %||% numeric(length(units))
  order <- order(groups, starts)
  later <- order[-1]
  earlier <- order[-length(order)]
  rows <- later[groups[later] == groups[earlier] & starts[later] < times$time[earlier]]
  if (length(rows)) {
    note <- paste0(
      "In ", counted(length(unique(units[rows])), "unit"), ", several rows are at risk at once (",
      which_rows(sort(fitted_rows(design)[rows])), "), and each counts as a subject. If they are ",
      "parts of one follow-up, write `Surv(start, stop, status)` and drop repeated rows."
    )
    warn("overlapping_rows", note)
    note
  }
}

sets_as_strata <- function(matching) {
  if (is.null(matching$subclass)) {
    abort(
      "unsupported_design",
      "`strata(subclass)` needs sets that share no unit. Leave it out: the weights already ",
      "balance the arms."
    )
  }
  as.integer(matching$subclass)
}

# NA where a row that is not `used` has no stratum.
stratum_codes <- function(calls, source, used, terms) {
  sum <- Reduce(function(a, b) call("+", a, b), lapply(calls, function(part) {
    if (is.name(part)) part else call("I", part)
  }))
  terms <- stats::terms(stats::as.formula(call("~", sum), environment(terms)))
  variables <- evaluate_variables(terms, source, length(used))
  check_complete(
    take_rows(variables, which(used)), "Every matched row needs a stratum.", which(used)
  )
  known <- setdiff(seq_along(used), incomplete_rows(variables))
  replace(rep(NA_real_, length(used)), known, group_codes(take_rows(variables, known)))
}

# The events in the matched rows of each arm.
arm_events <- function(design) {
  treat <- design$matching$treat[fitted_units(design)]
  tabulate(treat[design$variables[[1]][, "status"] > 0] + 1L, 2)
}

no_events_text <- function(design, events) {
  paste0(
    code(names(design$variables)[1]), " has no event among the matched ",
    enumerate(c("controls", "treated")[events == 0], last = "or")
  )
}

events_line <- function(events) {
  paste(thousands(events[2]), "among the treated and", thousands(events[1]), "among the controls")
}
