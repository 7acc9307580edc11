# Each row holds a unit's shares in its neighbours outside its cluster, by brute force.
outside_shares <- function(matching, points, cluster, cells = NULL, strata = NULL, scales = 1) {
  squares <- function(values, scale) outer(values, values, "-")^2 / scale
  distances <- Reduce(`+`, Map(squares, as.data.frame(points), scales))
  t(vapply(seq_along(cluster), function(unit) {
    near <- matching$treat == matching$treat[unit] & cluster != cluster[unit]
    narrowed <- function(groups) if (any(near & groups %in% groups[unit])) groups %in% groups[unit]
    if (!is.null(narrowed(strata))) {
      return(prop.table(near & narrowed(strata)))
    }
    near <- near & narrowed(cells) %||% TRUE
    prop.table(near & distances[unit, ] <= sort(distances[unit, near])[min(20, sum(near))])
  }, numeric(length(cluster))))
}

linear_terms <- function(fit, shares, score = NULL) {
  matching <- fit$matching
  psi <- influence_of(fit)
  means <- shares %*% psi
  pairs <- matched_pairs(matching)
  links <- matrix(0, nrow(psi), nrow(psi))
  links[cbind(pairs$target, pairs$match)] <- pairs$share
  as_match <- colSums(links) * (psi - means)
  terms <- rowSums(links) * psi + links %*% means + as_match
  if (is.null(score)) {
    return(terms)
  }
  z <- model.matrix(score)
  p <- fitted(score)
  g <- score$family$mu.eta(score$linear.predictors) / (p * (1 - p))
  signs <- (1 - 2 * matching$treat) * g / (1 + rowSums(shares^2))
  slopes <- crossprod(signs * (z - shares %*% z), as_match)
  terms + (z * g * (matching$treat - p)) %*% vcov(score) %*% slopes
}

as_survey <- function(terms, data, strata = NULL) {
  design <- survey::svydesign(~school, strata = strata, data = data, weights = rep(1, nrow(data)))
  unname(vcov(survey::svytotal(terms, design)))
}

test_that("with crossed clusters, the variance is a survey total's of the linear form", {
  skip_if_not_installed("survey")
  designs <- list(
    list(), list(ratio = 2, method = "optimal"), list(replace = TRUE, estimand = "ATE"),
    list(method = "full", estimand = "ATC"), list(replace = TRUE, exact = ~g),
    list(replace = TRUE, exact = ~school)
  )
  for (tied in c(FALSE, TRUE)) {
    data <- transform(simulated(240, shift = -1.2, tied = tied), region = school %% 3)
    for (design in designs) {
      matching <- do.call(
        matched, c(list(data, formula = w ~ x1 + x2, distance = "euclidean"), design)
      )
      fit <- quietly(postmatch_lm(y ~ w * x1, matching, cluster = school))
      cells <- if (!is.null(design$exact)) data[[all.vars(design$exact)]]
      terms <- linear_terms(fit, outside_shares(matching, data[1:2], data$school, cells))
      expect_equal(unname(vcov(fit)), as_survey(terms, data))
      expect_equal(
        unname(quietly(vcov_matched(fit, cluster = school, survey_strata = region))),
        as_survey(terms, data, ~region)
      )
    }
  }
  fit <- quietly(postmatch_lm(y ~ w, matched(data), cluster = school, survey_strata = region))
  expect_equal(df.residual(fit), 9)
})

test_that("a cluster that hems its units in, and strata, get the right neighbours", {
  skip_if_not_installed("survey")
  data <- transform(simulated(600, shift = -1), school = pmin(school, 5))
  data$x1 <- data$x1 + 50 * (data$school == 5)
  matching <- matched(data, formula = w ~ x1 + x2, distance = "euclidean", replace = TRUE)
  fit <- quietly(postmatch_lm(y ~ w * x2, matching, cluster = school))
  terms <- linear_terms(fit, outside_shares(matching, data[1:2], data$school))
  expect_equal(unname(vcov(fit)), as_survey(terms, data))

  data <- simulated(200, shift = 0, tied = TRUE)
  matching <- matched(data, formula = w ~ x1 + x2, method = "exact", estimand = "ATE")
  fit <- quietly(postmatch_lm(y ~ w * x1, matching, cluster = school))
  shares <- outside_shares(
    matching, data[1:2], data$school, strata = matching$subclass, scales = sapply(data[1:2], var)
  )
  expect_equal(unname(vcov(fit)), as_survey(linear_terms(fit, shares), data))
})

test_that("the linear form allows for an estimated score, in a fit and in its effect", {
  skip_if_not_installed("survey")
  data <- simulated(300, shift = -1.2)
  score <- glm(w ~ x1 + x2 + x3, binomial, data, control = list(epsilon = 1e-14))
  designs <- list(list(), list(replace = TRUE, estimand = "ATE"), list(method = "subclass"))
  for (design in designs) {
    matching <- do.call(matched, c(list(data), design))
    strata <- if (identical(design$method, "subclass")) matching$subclass
    shares <- outside_shares(matching, matching$distance, data$school, strata = strata)
    fit <- quietly(postmatch_lm(y ~ w, matching, cluster = school))
    expect_equal(
      unname(vcov(fit)), as_survey(linear_terms(fit, shares, score), data), tolerance = 1e-6
    )
    expect_equal(
      unname(quietly(vcov_matched(fit, cluster = school, ps_adjust = FALSE))),
      as_survey(linear_terms(fit, shares), data)
    )
    effect <- quietly(matched_effect(fit))
    expect_equal(unname(confint(effect)), unname(confint(fit, "w")))
    expect_match(printed(effect), "12 groups of school.*corrected for the estimated score")
  }
})

test_that("clusters that cannot give a variance are refused, and few give a warning", {
  data <- transform(
    simulated(), few = school %% 4, alone = pmin(school, 2), many = seq_along(w) %% 50
  )
  matching <- matched(data, replace = TRUE)
  fit <- quietly(postmatch_lm(y ~ w, matching))
  expect_warning(vcov_matched(fit, cluster = few), class = "postmatch_few_clusters")
  expect_silent(vcov_matched(fit, cluster = many))
  expect_refusal(vcov_matched(fit, cluster = w), "too_few_sets", "one cluster of `w`")
  expect_refusal(
    vcov_matched(fit, cluster = school, survey_strata = alone), "invalid_variance", "only one"
  )
  labelled <- quietly(postmatch_lm(y ~ w, matched_data(matched(data))))
  expect_refusal(vcov_matched(labelled, cluster = many), "invalid_variance", "covariates = ")
  withr::local_pdf(NULL)
  drawn <- plot(quietly(postmatch_lm(y ~ w, matching, cluster = many)))
  expect_identical(drawn$type, c("cluster", "sandwich"))
})
