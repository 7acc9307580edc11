# A question that the model cannot answer gets no answer, and one that it can gets the right one.

test_that("effects by a group that the treatment does not interact with name the missing term", {
  data <- transform(simulated(), same = paste("group", g), coarse = g == "a")
  matching <- matched(data, exact = ~g)
  for (fit in list(
    postmatch_lm(y ~ w + g, matching), postmatch_lm(y ~ w * x1 + g * x2, matching),
    postmatch_glm(b ~ w + g, matching, binomial)
  )) {
    expect_warning(
      effect <- matched_effect(fit, by = ~g), "`w:g`", class = "postmatch_no_interaction"
    )
    expect_match(printed(summary(effect)), "no term `w:g`")
  }
  fit <- postmatch_lm(y ~ w * (g + x1), matching)
  for (by in list(~g, ~same, ~coarse, ~ I(x1 > 0))) {
    expect_silent(matched_effect(fit, by = by))
  }
  expect_warning(matched_effect(fit, by = ~ g + b), "term `w:b`,")
  expect_warning(matched_effect(fit, by = ~ interaction(b, x1 > 0)), "no term")
  coarse <- postmatch_lm(y ~ w * I(g == "a"), matching)
  expect_warning(matched_effect(coarse, by = ~g), "term `w:g`")
})

test_that("the ATE cannot be split by the treatment", {
  fit <- postmatch_lm(y ~ w * x1, matched(replace = TRUE, estimand = "ATE"))
  expect_refusal(matched_effect(fit, by = ~w), "bad_argument", "ATC")
})

test_that("the treatment as the outcome is refused on every route, however it is written", {
  data <- transform(simulated(), case = factor(w, labels = c("no", "yes")))
  matching <- matched(data)
  for (formula in c(w ~ b, I(1 - w) ~ b, case ~ b, cbind(w, 1 - w) ~ b)) {
    expect_refusal(postmatch_glm(formula, matching, binomial), "treatment_as_outcome", "clogit")
  }
  expect_refusal(postmatch_lm(w ~ b, matching), "treatment_as_outcome")
  own <- glm(case ~ b, binomial, matched_data(matching))
  expect_refusal(vcov_matched(own, matching = matching), "treatment_as_outcome")
  expect_refusal(ai_se(matching, ~ y + w), "treatment_as_outcome")
  expect_refusal(block_boot(matched(data, replace = TRUE), ~w), "treatment_as_outcome")
})

test_that("a treatment written as an expression gives the effect of its 0/1 column", {
  data <- simulated()
  data$dose <- data$w * (2 + data$x1^2) + data$x2^2 / 100
  data$arm <- ifelse(data$w == 1, "new", c("old", "none")[1 + (data$x1 > 0)])
  data$cut <- 1
  expected <- coef(summary(matched_effect(postmatch_lm(y ~ w * x1, matched(data)))))
  spellings <- list(
    c("I(dose > 1)", "I(dose > 1)"), c("dose > 1", "factor(dose > 1)"),
    c("I(dose > cut)", "as.numeric(dose > cut)"), c("arm == 'new'", "I(arm != 'new')"),
    c("I(dose > 2 * mean(dose))", "I(dose / 2 > mean(dose))"), c("I(dose > 1)", "w"),
    c("w", "relevel(factor(w), '0')"), c("factor(w)", "scale(w)")
  )
  for (spelling in spellings) {
    matching <- matched(data, formula = as.formula(paste(spelling[1], "~ x1 + x2 + x3")))
    fit <- postmatch_lm(as.formula(paste("y ~", spelling[2], "* x1")), matching)
    expect_equal(coef(summary(matched_effect(fit))), expected)
  }
  matching <- matched(data, formula = I(dose > 1) ~ x1 + x2 + x3)
  inside <- postmatch_lm(y ~ I(dose > 1) + x1 + I((dose > 1) * x1), matching)
  expect_equal(coef(summary(matched_effect(inside))), expected)
})
