# The default error after matching with replacement, where the unmatched rows are far from the rest
# or lack the outcome. The treatment has no effect on average.

# Each gives a fit to 1,000 new rows.
unmatched_designs <- list(
  "Poisson on a skewed income" = function() {
    data <- data.frame(income = rlnorm(1000, 0, 1.5), x = rnorm(1000))
    data$treat <- rbinom(1000, 1, plogis(0.3 * data$x - 0.6 * log(data$income) - 1))
    data$visits <- rpois(1000, data$income^0.3)
    matching <- matchit_style(treat ~ log(income) + x, data, replace = TRUE)
    postmatch_glm(visits ~ treat + income + x, matching, poisson)
  },
  "one unmatched regressor is 999" = function() {
    with_unmatched(y ~ treat + bmi, 0, function(data, rows) {
      replace(data, "bmi", list(replace(data$bmi, rows[1], 999)))
    })
  },
  "a strongly varying effect" = function() with_unmatched(y ~ treat, 3, function(data, rows) data),
  "the same, no unmatched outcome" = function() {
    with_unmatched(y ~ treat, 3, function(data, rows) {
      replace(data, "y", list(replace(data$y, rows, NA)))
    })
  }
)

# `change` alters the data at the unmatched rows. The effect has this `slope` in a covariate.
with_unmatched <- function(formula, slope, change) {
  data <- data.frame(x = rnorm(1000), z = rnorm(1000), bmi = rnorm(1000, 27, 4))
  data$treat <- rbinom(1000, 1, plogis(0.4 * data$x - 1.3))
  data$y <- data$x / 2 + data$z + data$bmi / 10 + slope * data$treat * data$z + rnorm(1000)
  matching <- matchit_style(treat ~ x + z, data, replace = TRUE)
  postmatch_lm(formula, matching, change(data, which(matching$weights == 0)))
}

unmatched_study <- function(runs = 1000) {
  rows <- lapply(seq_along(unmatched_designs), function(place) {
    results <- simulate(runs, seed = 900 + place, function() {
      fit <- unmatched_designs[[place]]()
      c(
        estimate = coef(fit)[["treat"]], error = sqrt(vcov(fit)["treat", "treat"]),
        covers = prod(confint(fit)["treat", ]) <= 0
      )
    })
    ratios <- quantile(results[, "error"] / sd(results[, "estimate"]), c(0.5, 0.95), names = FALSE)
    data.frame(
      design = names(unmatched_designs)[place], median_error_over_sd = round(ratios[1], 2),
      its_95th_percentile = round(ratios[2], 2), coverage = 100 * mean(results[, "covers"])
    )
  })
  do.call(rbind, rows)
}
