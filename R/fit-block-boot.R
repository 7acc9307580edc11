#' Block bootstraps after matching with replacement
#'
#' The ordinary bootstrap fails after matching with replacement. These two schemes (de Luna,
#' Johansson and Sjöstedt-de Luna 2010) resample blocks of the targets' matched differences, sorted
#' so that targets who share a match are close. They are for the ATT or the ATC after matching on
#' one covariate or a score, and take the score as known.
#'
#' The paper's quantile interval has a misprinted sign, which is corrected here. Its population
#' variance counts the noise twice, so `target = "population"` is this package's own: it adds the
#' autocovariance of the differences at the range of dependence, floored at 0, and widens the draws
#' to match.
#'
#' @inheritParams matched_data
#' @param outcome One outcome, as a one-sided formula or a column name.
#' @param scheme `"difference"` allows an effect that varies smoothly. `"block"` needs a constant
#'   effect, and otherwise overstates the variance.
#' @param block_size By default 1.5 times the most targets that share one match, rounded up. It can
#'   be at most a third of the targets for `"difference"` and half for `"block"`. Fewer than ten
#'   blocks give a warning.
#' @param order_by The variable by which targets are sorted within `exact` strata. By default it is
#'   the score or the one covariate. Equal values go in a fixed pseudo-random order.
#' @param target `"sample"` for the effect in this sample given its covariates or, with
#'   `"difference"`, `"population"`.
#' @param replications The number of draws, which only the quantile interval uses.
#' @param seed A whole number. By default it is drawn from R's generator.
#'
#' @return A `postmatch_block`, with the methods of [postmatch_result]. `vcov()` is the closed form,
#'   and `confint(type = "quantile")` uses the field `draws`. It also has `block_size`, and
#'   `dependence`, the most targets that share one match.
#' @references de Luna, X., Johansson, P. and Sjöstedt-de Luna, S. (2010). Bootstrap inference for
#'   K-nearest neighbour matching estimators. IZA discussion paper.
#' @examples
#' set.seed(1)
#' d <- data.frame(x = runif(2000))
#' d$w <- rbinom(2000, 1, plogis(2 * d$x - 2))
#' d$y <- d$x + d$w * (1 + d$x) + rnorm(2000)
#' b <- block_boot(matchit_style(w ~ x, d, distance = "euclidean", replace = TRUE), ~y)
#' summary(b)
#' confint(b, type = "quantile")
#' @export
block_boot <- function(matching, outcome, scheme = "difference", block_size = NULL, order_by = NULL,
                       target = "sample", replications = 999, seed = NULL, ..., data = NULL) {
  check_no_dots(...)
  check_given("matching", "outcome")
  resolve_selections("outcome", "order_by")
  input <- list(
    scheme = check_choice(scheme, c("difference", "block")),
    target = check_choice(target, c("sample", "population")),
    block_size = if (!is.null(block_size)) min(check_count(block_size), .Machine$integer.max),
    replications = check_draws(replications)
  )
  matching <- as_matching(matching, data)
  check_block_design(matching, input)
  outcomes <- read_outcomes(outcome, matching)
  if (length(outcomes$values) > 1) {
    abort("bad_argument", "`outcome` must be a single outcome. `ai_se()` takes several.")
  }
  sample <- outcomes$sample
  input <- c(
    input,
    list(
      sets = sample$sets, treat = matching$treat, outcome = outcomes$values[[1]],
      strata = matching$space$strata,
      order_by = block_order(order_by, matching, sample$sets$targets), seed = seed_or_draw(seed)
    )
  )
  work <- length(matching$treat) + length(sample$sizes) * replications / 20
  failures <- list(block_too_long = abort_long_block)
  blocks <- call_rust(rust_block_bootstrap, input, work, failures, memory = 2 * replications)
  result <- new_object(
    list(
      call = match.call(),
      coefficients = stats::setNames(blocks$estimate, names(outcomes$values)),
      nobs = length(sample$rows),
      block_size = blocks$block_size,
      dependence = blocks$dependence,
      target = target,
      matching = matching,
      sample = sample,
      notes = c(outcomes$note, span_note(blocks, is.null(order_by)))
    ),
    c("postmatch_block", "postmatch_result")
  )
  variance <- list(
    covariance = blocks$variance,
    df = Inf,
    draws = matrix(blocks$estimate + blocks$errors),
    label = paste0(
      if (scheme == "block") "block" else "block difference",
      " bootstrap in closed form, with blocks of ", blocks$block_size
    ),
    notes = block_notes(blocks, matching, length(sample$sizes)),
    settings = list(type = scheme)
  )
  signed <- (2 * matching$treat - 1) * outcomes$values[[1]] / length(sample$sizes)
  estimator <- matching_estimator(
    list(influence = matrix(signed)), matching, outcomes, NULL, target
  )
  estimator$remedies[] <- "use `ai_se()` with `bias_adjust = TRUE`"
  with_bias(with_variance(result, without_zero_errors(variance, estimator)), estimator)
}

check_block_design <- function(matching, input) {
  if (!is.null(matching$s.weights) || !is.null(matching$unit_ids)) {
    abort(
      "invalid_variance",
      "The block schemes cannot allow for `s.weights` or `unit.id`. Use `ai_se()`."
    )
  }
  if (set_kind(matching) != "shared") {
    abort(
      "invalid_variance",
      "The block schemes are for matching with replacement. ",
      if (shares_matches(matching)) {
        "For strata use `ai_se()`."
      } else {
        "Without it, use `postmatch_lm(vcov = \"bootstrap\")`."
      }
    )
  }
  if (matching$estimand == "ATE") {
    abort(
      "invalid_variance",
      "The block schemes are for the ATT and the ATC. For the ATE use `ai_se()`."
    )
  }
  if (input$scheme == "block" && input$target == "population") {
    abort(
      "invalid_variance",
      "`target = \"population\"` allows for a varying effect, which needs `scheme = ",
      "\"difference\"`."
    )
  }
}

block_order <- function(order_by, matching, targets) {
  coordinates <- matching$space$coordinates
  if (is.null(order_by)) {
    if (length(coordinates) > 1) {
      abort(
        "invalid_variance",
        "Units were paired on several covariates, so no order puts those that share a match side ",
        "by side. Use `ai_se()`, match on a score, or give `order_by`."
      )
    }
    return(coordinates[[1]])
  }
  variables <- selected_variables(order_by, matching$data, "order_by", targets, "numbers")$variables
  if (length(variables) > 1 || is.matrix(variables[[1]]) || is.factor(variables[[1]])) {
    abort("bad_argument", "`order_by` must be one column of numbers.")
  }
  replace(numeric(length(matching$treat)), targets, variables[[1]])
}

abort_long_block <- function(failure) {
  abort(
    "block_too_long",
    "Blocks of ", thousands(failure$size), " are too long for ", counted(failure$targets, "target"),
    ". Lower `block_size` or, if one match serves that many targets, use `ai_se()`."
  )
}

# Targets that share a match must be close in the order, or the blocks miss their dependence.
span_note <- function(blocks, is_default_order) {
  if (blocks$span > max(blocks$dependence, blocks$block_size)) {
    note <- paste0(
      "Targets that share a match lie up to ", thousands(blocks$span), " places apart in the ",
      "order, since more than one variable decided the pairs. Blocks of ", blocks$block_size,
      " miss that dependence, and the error is too small. Use `ai_se()`."
    )
    (if (is_default_order) abort else warn)("invalid_variance", note)
    note
  }
}

block_notes <- function(blocks, matching, targets) {
  few <- NULL
  if (targets < 10 * blocks$block_size) {
    few <- paste0(
      "There are only ", targets %/% blocks$block_size, " blocks, so the variance is imprecise ",
      "and tends to be too small. Consider `ai_se()`."
    )
    warn("few_blocks", few)
  }
  c(
    few,
    if (blocks$block_size < blocks$dependence) {
      paste0(
        "Blocks are shorter than the ", blocks$dependence,
        " targets that share one match, so they miss some dependence."
      )
    },
    if (!is.null(matching$score_model)) {
      "The error takes the score as known. `ai_se()` allows for its estimation."
    }
  )
}
