control_words <- c("control", "controls", "untreated", "no", "false", "placebo", "unexposed", "0")

# The 0/1 treatment, and the names of the control and the treated level.
read_treatment <- function(value, name, value_labels = NULL) {
  if (is.matrix(value)) {
    abort("bad_treatment", "The treatment ", code(name), " must be a single column.")
  }
  survey <- if (is.double(value)) rust_survey(value)
  if (isTRUE(survey[3] == 1)) {
    check_two_values(unique(abs(survey[1:2])), name)
    return(list(treat = as.integer(value), levels = c("0", "1")))
  }
  values <- unique(value)
  values <- values[portable_order(values)]
  check_two_values(values, name)
  shown <- as.character(values)
  labelled <- match(values, value_labels)
  shown[!is.na(labelled)] <- readable(
    as.character(names(value_labels)[labelled[!is.na(labelled)]])
  )
  control <- control_level(values, shown, name)
  list(
    treat = as.integer(value != values[control]),
    levels = shown[c(control, 3 - control)]
  )
}

check_two_values <- function(values, name) {
  shown <- function(values) {
    if (is.double(values)) enumerate(utils::head(values, 6)) else quoted(values)
  }
  if (length(values) == 1) {
    abort(
      "empty_arm",
      "The treatment ", code(name), " is ", shown(values),
      " in every row, so one arm is empty. Matching needs both treated and control units."
    )
  }
  spellings <- !is.double(values) && anyDuplicated(tidy_labels(as.character(values))) > 0
  if (length(values) > 2 || spellings) {
    abort(
      "bad_treatment",
      "The treatment ", code(name), " must have exactly two values, and has ", shown(values), ". ",
      if (spellings) "Some differ only in case or spaces. ", "Recode it as 0 and 1."
    )
  }
}

# Which of the two sorted values is the control.
control_level <- function(values, shown, name) {
  if (is.logical(values) || (is.double(values) && any(values == 0))) {
    return(which(values == 0))
  }
  second_is_control <- identical(tidy_labels(shown) %in% control_words, c(FALSE, TRUE))
  control <- 1 + (second_is_control && !is.factor(values))
  taken <- paste0(
    "Taking ", quoted(shown[3 - control]), " in ", code(name), " as the treated and ",
    quoted(shown[control]), " as the control"
  )
  if (!is.factor(values)) {
    inform("treatment_guess", taken, ". To choose, recode it as 0 and 1.")
  } else if (second_is_control) {
    warn("treatment_guess", taken, ", which is its first level. To swap them, use `relevel()`.")
  }
  control
}

# Whether `value` has one value among the treated, and another among the controls.
follows_arm <- function(value, treat) {
  if (is_packed(value)) {
    # Its first rows rule out nearly every indicator.
    first <- seq_len(min(attr(value, "size"), length(treat), 800))
    agree <- as.logical(rawToBits(value[seq_len(100)])[first]) == treat[first]
    return(all(agree == agree[1]) && follows_arm(unpacked(value), treat))
  }
  if (!is.atomic(value) || length(value) != length(treat)) {
    return(FALSE)
  }
  value <- if (is.character(value)) readable_column(value) else unclass(value)
  # A few rows rule out nearly every variable.
  if (length(unique(value[seq_len(min(length(value), 100))])) > 2) {
    return(FALSE)
  }
  early <- treat[seq_len(min(length(treat), 1000))]
  searched <- if (length(unique(early)) > 1) early else treat
  arms <- value[c(which.min(searched), which.max(searched))]
  delayedAssign("expected", if (identical(arms, c(0, 1))) treat else arms[treat + 1L])
  isTRUE(arms[1] != arms[2] && all(value == expected))
}

# Matching on the outcome is a case-control design, whose sets must be conditioned on.
abort_treatment_as_outcome <- function(name) {
  abort(
    "treatment_as_outcome",
    "The outcome ", code(name), " is the matching's own treatment, and a model that ignores the ",
    "sets is then biased. For cases matched to controls without replacement, use ",
    "`survival::clogit()` with `strata(subclass)` on `matched_data()`."
  )
}

is_made_of_treatment <- function(call, matching) {
  any(all.vars(call) %in% all.vars(matching$terms[[2]]))
}

# An outcome that follows the arm is the treatment, unless the treatment is there to explain it.
check_not_treatment <- function(response, variables, treat) {
  if (follows_arm(response, treat) && !any(vapply(variables[-1], follows_arm, NA, treat))) {
    abort_treatment_as_outcome(names(variables)[1])
  }
}
