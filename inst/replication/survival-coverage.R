# Coverage for survival outcomes.
#
# Two causes have the hazards 0.5 exp(1.2 x1 - 1.6 x2 + w (-0.5 + 0.5 x1 + 0.8 x2)) and
# 0.15 exp(0.5 x2), and censoring is uniform from 0.3 to 3. The truths come from a large sample of
# the treated, seen in both arms.

survival_designs <- list(
  "pairs, score" = list(matching = list(), intercept = -2),
  "pairs, covariates" = list(matching = list(distance = "mahalanobis"), intercept = -2),
  "replacement, score" = list(matching = list(replace = TRUE), intercept = -0.5),
  "full, score" = list(matching = list(method = "full"), intercept = -0.5)
)

survival_units <- function(size, intercept) {
  data <- list2DF(list(x1 = runif(size, -1, 1), x2 = runif(size, -1, 1)))
  data$w <- rbinom(size, 1, plogis(intercept + 0.8 * data$x1 + 0.5 * data$x2))
  data
}

with_follow_up <- function(data) {
  index <- 1.2 * data$x1 - 1.6 * data$x2 + data$w * (-0.5 + 0.5 * data$x1 + 0.8 * data$x2)
  size <- nrow(data)
  ends <- cbind(
    runif(size, 0.3, 3), rexp(size, 0.5 * exp(index)), rexp(size, 0.15 * exp(data$x2 / 2))
  )
  data$time <- pmin(ends[, 1], ends[, 2], ends[, 3])
  data$cause <- factor(max.col(-ends, "first"), 1:3)
  data$event <- data$cause != 1
  data
}

# The estimates and intervals of what is reported, in the order of `survival_quantities`.
survival_figures <- function(matching) {
  curves <- matched_survival(Surv(time, cause) ~ w, matching, times = 1, horizon = 2)
  figures <- function(result, parm) cbind(coef(result)[parm], confint(result, parm))
  rbind(
    figures(postmatch_cox(Surv(time, event) ~ w, matching), "w"),
    figures(postmatch_cox(Surv(time, event) ~ w + x1 + x2, matching), c("w", "x1")),
    figures(curves, c(3, 12, 6, 2))
  )
}

survival_quantities <- c(
  "hazard_ratio", "adjusted_ratio", "covariate", "survival_gap", "mean_gap", "incidence_gap",
  "control_curve"
)

survival_truth <- function(matching, intercept) {
  units <- survival_units(if (intercept < -1) 3e6 else 1e6, intercept)
  treated <- units[units$w == 1, ]
  # Controls weigh as much, beside the treated, as the rescaled weights of the design make them.
  pilot <- do.call(matchit_style, c(list(w ~ x1 + x2, units[1:1e5, ]), matching))
  controls <- sum(pilot$weights[pilot$treat == 0]) / sum(pilot$treat)
  copies <- rep_len(seq_len(nrow(treated)), round(controls * nrow(treated)))
  data <- with_follow_up(
    rbind(treated, transform(treated[copies, ], w = 0), make.row.names = FALSE)
  )
  survival_figures(matchit_style(w ~ x1, data, NULL, "euclidean"))[, 1]
}

survival_coverage_study <- function(runs = 1000, designs = survival_designs) {
  do.call(rbind, lapply(seq_along(designs), function(place) {
    design <- designs[[place]]
    set.seed(place)
    truth <- suppressWarnings(survival_truth(design$matching, design$intercept))
    run <- function() {
      data <- with_follow_up(survival_units(1000, design$intercept))
      figures <- survival_figures(
        do.call(matchit_style, c(list(w ~ x1 + x2, data), design$matching))
      )
      figures[, 2] <= truth & truth <= figures[, 3]
    }
    coverage <- round(100 * colMeans(simulate(runs, run, seed = 980 + place)), 1)
    data.frame(
      design = names(designs)[place], as.list(setNames(coverage, survival_quantities)),
      flag = if (any(abs(coverage - 95) > 2)) "GAP" else ""
    )
  }))
}
