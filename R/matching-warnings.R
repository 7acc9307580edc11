# Ways in which a matching misleads, however good its standard errors are.

with_warnings <- function(matching) {
  dropped <- estimand_note(matching, matching$sample)
  if (!is.null(dropped)) {
    warn("estimand_changed", dropped)
  }
  scarcity <- scarcity_note(matching)
  if (!is.null(scarcity)) {
    warn("controls_run_out", scarcity)
  }
  matching$notes <- c(matching$notes, scarcity)
  matching
}

dropped_targets <- function(matching, sample) {
  target_count(matching$treat, matching$estimand) - length(sample$sizes)
}

estimand_note <- function(matching, sample) {
  dropped <- dropped_targets(matching, sample)
  if (dropped > 0) {
    total <- counted(dropped + length(sample$sizes), arm_nouns(matching$estimand)[["target"]])
    paste0(
      thousands(dropped), " of ", total, if (dropped == 1) " is" else " are",
      " in no matched set, so the estimand is the effect on those that remain, and not the ",
      matching$estimand, " of all."
    )
  }
}

# Sävje (2022). A caliper on the score or distance drops such targets, which has its own warning.
scarcity_note <- function(matching) {
  plan <- matching$plan
  if (plan$replace || "" %in% names(matching$design$calipers)) {
    return(NULL)
  }
  chances <- target_chances(matching)
  share <- mean(chances > 1 / (1 + plan$ratio))
  if (isTRUE(share > 0.1)) {
    nouns <- arm_nouns(plan$estimand)
    paste0(
      "About ", percent(share), " of the ", nouns[["target"]], "s lie where there ",
      if (plan$ratio == 1) "is less than one " else paste("are fewer than", plan$ratio, ""),
      nouns[["match"]], if (plan$ratio > 1) "s", " for each of them. Matches run out there, which ",
      "biases the estimate in a way that no standard error repairs. Consider `replace = TRUE`."
    )
  }
}

# For targets, or a sample of them, the estimated probability of being in their own arm.
target_chances <- function(matching) {
  arm <- as.integer(matching$estimand == "ATT")
  link <- matching$score_model$link
  if (!is.null(link)) {
    score <- matching$distance[matching$sample$sets$targets]
    chances <- switch(
      link,
      linear.logit = stats::plogis(score),
      linear.probit = stats::pnorm(score),
      score
    )
    return(if (arm == 1) chances else 1 - chances)
  }
  size <- length(matching$treat)
  # Multiples of the golden ratio spread evenly, and follow no pattern that the rows may have.
  rows <- if (size > 1e4) {
    ceiling(size * (seq_len(1e4) * 0.6180339887498949) %% 1)
  } else {
    seq_len(size)
  }
  rows <- rows[!matching$discarded[rows]]
  treat <- matching$treat[rows]
  design <- c(list(rep(1, length(rows))), take_rows(matching$space$coordinates, rows))
  score <- fit_score(
    design, treat, "logit", FALSE,
    list(separation = function(failure) list(values = treat), no_convergence = function(...) NULL)
  )
  chances <- score$values[treat == arm]
  if (arm == 1) chances else 1 - chances
}

# Ties that decide this share of the sets are worth a look.
tie_note <- function(matching) {
  tied <- matching$tied %||% 0
  if (matching$plan$ties != "all" && tied >= 0.1 * length(matching$sample$sizes)) {
    paste0(
      "Ties decided ", thousands(tied), " of ", counted(length(matching$sample$sizes), "set"),
      ". `tie_sensitivity()` shows how far other tie-breaks move a fit."
    )
  }
}
