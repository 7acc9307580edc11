# Coverage of the default 95% intervals in every design, beside those of two common recipes.
#
# x1, x2 ~ U(-1, 1), and P(w = 1) = plogis(shift + 0.8 x1 + 0.5 x2). Every model is misspecified,
# and the errors of y are heteroskedastic. The targets are the values that the estimators tend to.

coverage_designs <- rbind(
  expand.grid(
    ratio = c(1, 3), distance = c("mahalanobis", "glm"), estimand = "ATT", replace = FALSE,
    shift = -2.8, rows = 3000, stringsAsFactors = FALSE
  ),
  expand.grid(
    ratio = c(1, 3), distance = c("mahalanobis", "glm"), estimand = c("ATT", "ATE"), replace = TRUE,
    shift = 0, rows = 2000, stringsAsFactors = FALSE
  ),
  # Heavy reuse: about four treated units for each control.
  expand.grid(
    ratio = 1, distance = c("mahalanobis", "glm"), estimand = "ATT", replace = TRUE, shift = 1.5,
    rows = 2000, stringsAsFactors = FALSE
  )
)

with_means <- function(data) {
  data$y <- 3 * data$x1 - 4 * data$x2 + 3 * data$x1^2 + data$w * (1 + data$x1 + 2 * data$x2)
  data$b <- plogis(
    data$x1 - 1.5 * data$x2 + data$x1^2 + data$w * (0.5 + 2 * data$x1 + data$x2) - 0.5
  )
  data
}

treatment_chance <- function(data, design) {
  plogis(design$shift + 0.8 * data$x1 + 0.5 * data$x2)
}

# A model's coefficients, then its average effect over `targets` with the gradient of that effect.
with_effect <- function(coefficients, targets, family) {
  arms <- lapply(0:1, function(w) cbind(1, w, targets$x1, w * targets$x1))
  average <- function(values) colSums(targets$weights * as.matrix(values)) / sum(targets$weights)
  means <- lapply(arms, function(design) average(family$linkinv(design %*% coefficients)))
  slopes <- lapply(arms, function(design) {
    average(design * drop(family$mu.eta(design %*% coefficients)))
  })
  list(
    values = c(coefficients, means[[2]] - means[[1]]),
    gradients = rbind(diag(4), slopes[[2]] - slopes[[1]])
  )
}

coverage_models <- list(
  lm = list(y ~ w * x1, gaussian()),
  logit = list(b ~ w * x1, quasibinomial())
)
coverage_terms <- c(w = 2, `w:x1` = 4, effect = 5)

# In the limit, both arms of the matched sample have the targets' covariates.
coverage_truth <- function(design) {
  points <- (1:200 - 100.5) / 100
  grid <- with_means(expand.grid(x1 = points, x2 = points, w = 0:1))
  grid$weights <- if (design$estimand == "ATT") treatment_chance(grid, design) else 1
  lapply(coverage_models, function(model) {
    fit <- do.call(glm, list(model[[1]], model[[2]], grid, weights = grid$weights))
    with_effect(coef(fit), grid, model[[2]])$values[coverage_terms]
  })
}

# The sandwich, and errors clustered on sets with a reused unit repeated in each. The effect's error
# comes by the delta method. This is what is usually done.
recipe_errors <- function(fit, data, pairs, model) {
  weights <- fit$matching$weights
  design <- cbind(1, data$w, data$x1, data$w * data$x1)
  eta <- drop(design %*% coef(fit))
  hessian <- crossprod(design, design * weights * model[[2]]$mu.eta(eta))
  targets <- list(x1 = data$x1, weights = weights * (seq_along(weights) %in% pairs$target))
  gradients <- with_effect(coef(fit), targets, model[[2]])$gradients[coverage_terms, ]
  influence <- (data[[all.vars(model[[1]])[1]]] - model[[2]]$linkinv(eta)) *
    design %*% solve(hessian, t(gradients))
  scale <- sum(weights[data$w == 0]) / sum(weights[data$w == 1])
  sets <- rowsum(
    pairs$share * (influence[pairs$target, ] + scale * influence[pairs$match, ]), pairs$set
  )
  cbind(sandwich = sqrt(colSums((weights * influence)^2)), clustered = sqrt(colSums(sets^2)))
}

coverage_run <- function(design, truth) {
  data <- list2DF(list(x1 = runif(design$rows, -1, 1), x2 = runif(design$rows, -1, 1)))
  data$w <- rbinom(design$rows, 1, treatment_chance(data, design))
  data <- with_means(data)
  data$y <- data$y + (0.5 + abs(data$x1) + 0.5 * data$w) * rnorm(design$rows)
  data$b <- rbinom(design$rows, 1, data$b)
  matching <- do.call(
    matchit_style,
    c(list(w ~ x1 + x2, data), design[c("ratio", "distance", "estimand", "replace")])
  )
  pairs <- matched_pairs(matching)
  unlist(lapply(names(coverage_models), function(name) {
    model <- coverage_models[[name]]
    fit <- postmatch_glm(model[[1]], matching, model[[2]])
    effect <- matched_effect(fit)
    misses <- c(coef(fit), coef(effect))[coverage_terms] - truth[[name]]
    bounds <- rbind(confint(fit), confint(effect))[coverage_terms, ]
    cbind(
      misses, bounds[, 1] <= truth[[name]] & truth[[name]] <= bounds[, 2],
      covers(misses, recipe_errors(fit, data, pairs, model), 0)
    )
  }))
}

coverage_study <- function(runs = 2000, designs = coverage_designs) {
  by_row(designs, function(design) {
    truth <- coverage_truth(design)
    results <- simulate(
      runs, function() coverage_run(design, truth), seed = 400 + as.integer(rownames(design))
    )
    # Terms, then measures, then models.
    by_term <- function(values) matrix(aperm(array(values, c(3, 4, 2)), c(1, 3, 2)), ncol = 4)
    means <- by_term(colMeans(results))
    rates <- round(100 * means[, -1], 1)
    data.frame(
      design = paste0(
        design$estimand, ", ", design$ratio, ":1 ", if (design$replace) "with" else "without",
        " replacement, ", if (design$distance == "glm") "score" else "covariates",
        if (design$shift > 1) ", heavy reuse"
      ),
      quantity = paste(rep(names(coverage_models), each = 3), names(coverage_terms)),
      bias_over_sd = round(means[, 1] / by_term(apply(results, 2, sd))[, 1], 2),
      default = rates[, 1],
      sandwich = rates[, 2],
      clustered = rates[, 3],
      flag = ifelse(rates[, 1] < 93 | rates[, 1] > 97, "GAP", "")
    )
  })
}
