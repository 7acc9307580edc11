# Coverage of the population's ATT under sampling weights.
#
# The log of the sampling rate depends on a covariate, on the treatment and the covariates together,
# or also on `u`, which enters the outcome and is not observed. Only strata allow for the last.

sampling_schemes <- list(
  covariate = function(data) 0.8 * data$x2,
  joint = function(data) 0.8 * data$w * data$x1 + 0.5 * data$x2,
  outcome = function(data) 0.5 * (data$w * data$x1 + data$x2 + data$u)
)

weight_designs <- local({
  covariates <- list(distance = "mahalanobis")
  list(
    "pairs, score" = list(matching = list(), scheme = "covariate"),
    "pairs, covariates" = list(matching = covariates, scheme = "covariate"),
    "replacement, score" = list(matching = list(replace = TRUE), scheme = "joint"),
    "replacement, covariates" = list(matching = c(covariates, replace = TRUE), scheme = "joint"),
    "full, score" = list(matching = list(method = "full"), scheme = "joint"),
    "20 subclasses" = list(matching = list(method = "subclass", subclass = 20), scheme = "outcome"),
    "exact, 16 strata" = list(matching = list(method = "exact"), scheme = "outcome", grid = 4),
    "survey of 30 strata, score" = list(
      matching = list(replace = TRUE), scheme = "joint", is_survey = TRUE
    )
  )
})

weight_population <- function(size, grid = NULL) {
  draw <- function() {
    if (is.null(grid)) runif(size, -1, 1) else (2 * sample(grid, size, TRUE) - 1) / grid - 1
  }
  data <- list2DF(list(x1 = draw(), x2 = draw(), u = runif(size, -1, 1)))
  data$score <- plogis(-1.8 + 0.8 * data$x1 + 0.5 * data$x2)
  data$w <- rbinom(size, 1, data$score)
  data$tau <- 1 + data$x1 + 2 * data$x2
  data
}

weight_run <- function(design, rows = 1500) {
  data <- weight_population(8 * rows, design$grid)
  rates <- exp(sampling_schemes[[design$scheme]](data) - 1.5)
  data$v <- 1 / rates
  data <- data[which(runif(nrow(data)) < rates)[seq_len(rows)], ]
  data$cluster <- rep_len(1:60, rows)
  data$stratum <- data$cluster %% 30
  shared <- function(sd) if (isTRUE(design$is_survey)) rnorm(60, sd = sd)[data$cluster] else 0
  data$y <- 2 * data$x1 - 2 * data$x2 + data$x1^2 + 1.5 * data$u + shared(0.7) +
    data$w * (data$tau + shared(0.5)) + (1 + data$x1 / 2) * (1 + data$w / 2) * rnorm(rows)
  matching <- do.call(matchit_style, c(list(w ~ x1 + x2, data, s.weights = ~v), design$matching))
  survey <- if (isTRUE(design$is_survey)) list(cluster = ~cluster, survey_strata = ~stratum)
  fit <- function(formula) do.call(postmatch_lm, c(list(formula, matching), survey))
  unweighted <- do.call(matchit_style, c(list(w ~ x1 + x2, data), design$matching))
  rbind(
    confint(fit(y ~ w), "w"), confint(matched_effect(fit(y ~ w * (x1 + x2)))),
    confint(postmatch_lm(y ~ w, unweighted), "w")
  )
}

weight_coverage_study <- function(runs = 1000, designs = weight_designs) {
  do.call(rbind, lapply(seq_along(designs), function(place) {
    design <- designs[[place]]
    set.seed(place)
    population <- weight_population(4e6, design$grid)
    truth <- weighted.mean(population$tau, population$score)
    bounds <- simulate(runs, function() c(weight_run(design)), seed = 950 + place)
    coverage <- round(100 * colMeans(bounds[, 1:3] <= truth & truth <= bounds[, 4:6]), 1)
    data.frame(
      design = names(designs)[place], sampling = design$scheme, w = coverage[1],
      effect = coverage[2], w_ignoring_them = coverage[3],
      flag = if (any(abs(coverage[1:2] - 95) > 2)) "GAP" else ""
    )
  }))
}
