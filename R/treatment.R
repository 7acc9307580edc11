control_words <- c("control", "controls", "untreated", "no", "false", "placebo", "unexposed", "0")

# The 0/1 treatment, and the labels of the control and the treated.
read_treatment <- function(value, name) {
  if (is.matrix(value)) {
    abort("bad_treatment", "The treatment ", code(name), " must be a single column.")
  }
  if (is.double(value) && sum(value == 1) + sum(value == 0) == length(value)) {
    treat <- as.integer(value)
    values <- c(0, 1)[c(min(treat) == 0, max(treat) == 1)]
    check_two_values(values, name)
    return(list(treat = treat, levels = c("0", "1")))
  }
  values <- sort(unique(value), method = "radix")
  check_two_values(values, name)
  control <- control_level(values, name)
  list(
    treat = as.integer(value != values[control]),
    levels = as.character(values[c(control, 3 - control)])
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
control_level <- function(values, name) {
  if (is.factor(values) || is.logical(values)) {
    return(1)
  }
  if (is.double(values) && any(values == 0)) {
    return(which(values == 0))
  }
  known <- which(tidy_labels(as.character(values)) %in% control_words)
  control <- if (length(known) == 1) known else 1
  inform(
    "treatment_guess",
    "Taking ", quoted(values[3 - control]), " in ", code(name), " as the treated and ",
    quoted(values[control]), " as the control. To choose, recode it as 0 and 1."
  )
  control
}
