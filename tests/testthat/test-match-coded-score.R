wide <- reformulate(
  c(paste0("c", 1:9), "x3", "g", "poly(x2, 2)", paste0("c", 10:18), "region"), "w"
)

# The matching on each path, the coded one first.
both_paths <- function(data, ..., formula = wide) {
  dense <- matched(data, ..., formula = formula)
  coded <- when_coded(matched(data, ..., formula = formula))
  testthat::expect_false(is.null(coded$score_model$coded) || is.null(dense$score_model$design))
  list(coded, dense)
}

test_that("a coded score is glm()'s, and everything that follows is the dense path's", {
  data <- transform(claims(), v = exp(x2 / 2))
  designs <- list(
    list(), list(replace = TRUE, link = "probit"), list(method = "full", estimand = "ATE"),
    list(method = "subclass", s.weights = ~v), list(replace = TRUE, caliper = c(c4 = 0), ratio = 2)
  )
  for (design in designs) {
    paths <- do.call(both_paths, c(list(data), design))
    expect_lt(max(abs(paths[[1]]$distance - paths[[2]]$distance)), 1e-12)
    results <- lapply(paths, function(matching) {
      quietly(list(
        confint(postmatch_lm(y ~ w * x1, matching)), tidy(balance(matching, by = g)),
        confint(postmatch_lm(y ~ w, matching, cluster = school)), table_one(matching)[-1],
        confint(ai_se(matching, y, TRUE)), confint(ai_se(matching, y)), dim(as_matchit(matching)$X)
      ))
    })
    expect_equal(results[[1]], results[[2]], tolerance = 1e-8)
  }
  theirs <- glm(wide, binomial, data, epsilon = 1e-14)
  expect_lt(max(abs(both_paths(data)[[1]]$distance - fitted(theirs))), 1e-12)
})

test_that("codes stay bits beside a supplied or reestimated score, and no result changes", {
  data <- claims(3001)
  designs <- list(
    list(distance = plogis(data$x1), replace = TRUE), list(distance = data$x1, method = "subclass"),
    list(distance = data$x1, mahvars = ~ c3 + x2, caliper = 0.5),
    list(discard = data$x1 > 1.5, reestimate = TRUE, replace = TRUE)
  )
  for (design in designs) {
    make <- function() do.call(matched, c(list(data, formula = wide), design))
    paths <- list(when_coded(make()), make())
    expect_identical(sapply(paths, function(path) typeof(path$covariates$c3)), c("raw", "double"))
    results <- lapply(paths, function(matching) {
      quietly(list(
        matching$distance, matching$weights, confint(postmatch_lm(y ~ w * x1, matching)),
        confint(postmatch_lm(y ~ w, matching, cluster = school)), tidy(balance(matching)),
        confint(ai_se(matching, y, TRUE)), table_one(matching)[-1], as_matchit(matching)$X
      ))
    })
    expect_equal(results[[1]], results[[2]], tolerance = 1e-8)
  }
  theirs <- glm(wide, binomial, data, subset = x1 <= 1.5, epsilon = 1e-14)
  expect_lt(max(abs(paths[[1]]$distance[data$x1 <= 1.5] - fitted(theirs))), 1e-12)
})

test_that("row order and threads change no bit of a coded score, and equal rows tie", {
  data <- claims(20000)[c(1:20000, 1:50), ]
  order <- withr::with_seed(1, sample(nrow(data)))
  score <- function(data, threads) {
    withr::local_options(postmatch.threads = threads)
    both_paths(data, replace = TRUE, formula = update(wide, ~ . - poly(x2, 2)))[[1]]$distance
  }
  first <- score(data, 1)
  expect_identical(score(data[order, ], 2), first[order])
  expect_identical(first[1:50], first[20000 + 1:50])
})

test_that("aliased and separating codes and levels are treated as on the dense path", {
  data <- transform(claims(), c5 = c4, c6 = 0L, c7 = as.integer(region %in% 1:3))
  controls <- which(data$w == 0)
  data$c8 <- replace(integer(3000), which(data$w == 1)[1:2], 1L)
  data$c9 <- replace(rep(1L, 3000), controls[1:3], 0L)
  data$region <- factor(replace(as.character(data$region), controls[4:6], "0"))
  paths <- both_paths(data, replace = TRUE)
  expect_equal(paths[[1]]$distance, paths[[2]]$distance, tolerance = 1e-8)
  expect_identical(paths[[1]]$discarded, paths[[2]]$discarded)
  expect_match(printed(paths[[1]]), "`c5`, `c6` and `c7` are constant or determined")
  errors <- lapply(paths, function(matching) vcov(quietly(postmatch_lm(y ~ w, matching))))
  expect_equal(errors[[1]], errors[[2]], tolerance = 1e-4)
  expect_refusal(both_paths(transform(data, c3 = replace(c3, 9, NA))), "missing_values", "`c3`")
})

test_that("a score can have a factor of thousands of levels", {
  withr::local_seed(1)
  data <- data.frame(site = factor(rep(1:3000, 12)), x = rep(0:1, each = 18000))
  data$w <- rbinom(36000, 1, 0.4)
  matching <- matched(data, formula = w ~ site)
  expect_equal(matching$distance, ave(data$w, data$site), tolerance = 1e-11)
  residuals <- data$w - matched(data, formula = w ~ site + x)$distance
  expect_lt(max(abs(c(rowsum(residuals, data$site), sum(residuals * data$x)))), 1e-9)
  expect_match(printed(summary(matching)), "Not shown: `site`")
  expect_refusal(matched(transform(data, w = x), formula = w ~ site + x), "separation", "`x`")
})
