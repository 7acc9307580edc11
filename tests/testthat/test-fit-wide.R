# Enough rows and columns for the blocked kernel, with the odd ones in the middle.
wide_data <- function() {
  withr::local_seed(1)
  data <- data.frame(matrix(rnorm(17001 * 21), 17001))
  data$X9 <- 60 + 12 * data$X9
  data$w <- rbinom(17001, 1, plogis(data$X1 - 0.5))
  cbind(data, count = rpois(17001, exp(data$X2 / 2 + data$w / 4)))
}
wide_formula <- reformulate(paste0("X", 1:21), "w")

test_that("a wide score is glm()'s, also with columns that are aliased or nearly so", {
  data <- wide_data()
  for (case in list(data, transform(data, X7 = X3 - X4))) {
    formula <- if (identical(case, data)) wide_formula else update(wide_formula, ~ . - X7)
    theirs <- glm(formula, binomial, case, epsilon = 1e-14)
    expect_lt(max(abs(matched(case, formula = wide_formula)$distance - fitted(theirs))), 1e-12)
  }
  plain <- matched(data, formula = wide_formula)$distance
  near <- matched(transform(data, X7 = X6 + X7 / 1024), formula = wide_formula)$distance
  expect_lt(max(abs(near - plain)), 1e-12)
})

test_that("threads and row order change no bit of a wide score, and equal rows tie", {
  data <- wide_data()[c(1:17001, 1:9), ]
  score <- function(data, threads) {
    withr::local_options(postmatch.threads = threads)
    matched(data, replace = TRUE, formula = wide_formula)$distance
  }
  first <- score(data, 1)
  expect_identical(rev(score(data[17010:1, ], 2)), first)
  expect_identical(first[1:9], first[17001 + 1:9])
})

test_that("a wide regression has glm()'s weighted estimates and Hessian", {
  matching <- matched(wide_data(), method = "subclass", formula = w ~ X1)
  model <- reformulate(c("w", paste0("X", 1:21), "offset(X3 / 9)"), "count")
  fit <- quietly(postmatch_glm(model, matching, poisson))
  rows <- matched_data(matching)
  theirs <- glm(model, quasipoisson, rows, weights, epsilon = 1e-14)
  expect_equal(coef(fit), coef(theirs), tolerance = 1e-10)
  design <- model.matrix(theirs)
  hessian <- crossprod(design * sqrt(rows$weights * fitted(theirs)))
  expect_equal(tcrossprod(fit$solution$root), unname(solve(hessian)), tolerance = 1e-9)
})

test_that("separation is found in a wide score", {
  data <- wide_data()
  data$X8 <- replace(numeric(17001), which(data$w == 1)[1:2], 1:2)
  expect_identical(which(matched(data, formula = wide_formula)$discarded), which(data$X8 > 0))
})
