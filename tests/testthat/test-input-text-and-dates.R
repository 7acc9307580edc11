encodings <- list(
  native = function(text) `Encoding<-`(text, "unknown"),
  latin1 = function(text) iconv(text, "UTF-8", "latin1"),
  invalid = function(text) `Encoding<-`(iconv(text, "UTF-8", "latin1"), "unknown"),
  bytes = function(text) `Encoding<-`(text, "bytes"),
  mixed = function(text) `Encoding<-`(text, c("unknown", "UTF-8", "UTF-8"))
)

every_role <- function(encode) {
  data <- simulated()
  data$arm <- encode(c("no caf\u00e9", "caf\u00e9")[data$w + 1])
  data$g <- encode(c("a\u00e9", "b", "c\u00eb")[data$g])
  data$school <- encode(paste0("\u00e9cole ", data$school))
  data$note <- data$g
  matching <- matched(data, formula = arm ~ x1 + g, exact = ~school)
  data$note <- rev(paste(data$note, 1))
  fit <- postmatch_lm(y ~ arm * g, matching, data, cluster = ~school)
  results <- list(
    fit, matched_effect(fit, by = ~g), ai_se(matching, ~y, ~g),
    hp_msii(y ~ x3 + g, data[-3], data[400:1, ], ~ g + x2)
  )
  capture.output(lapply(c(results, list(matching)), function(result) print(summary(result))))
  unname(c(unlist(lapply(results, errors_of)), predict(fit, data)))
}

test_that("text in any encoding serves in every role, in a UTF-8 locale and in the C locale", {
  expected <- quietly(every_role(function(text) iconv(text, "UTF-8", "ASCII", sub = "_")))
  for (locale in c(Sys.getlocale("LC_CTYPE"), "C")) {
    # In the C locale, R does not take a marked label and an unmarked one for the same.
    for (encode in encodings[names(encodings) != "mixed" | locale != "C"]) {
      expect_equal(withr::with_locale(c(LC_CTYPE = locale), quietly(every_role(encode))), expected)
    }
  }
})

test_that("a column name that is not valid text is named, and harms nothing while it is not used", {
  skip_if_not(l10n_info()[["UTF-8"]])
  data <- simulated()
  names(data)[5] <- encodings$invalid("\u00e9cole")
  expect_refusal(matched(data, formula = w ~ .), "bad_column", "<e9>cole.*fileEncoding")
  expect_refusal(matched(data, formula = w ~ x4), "absent_column")
  expect_identical(matched(data)$weights, matched()$weights)
})

test_that("dates as text are refused wherever a number is needed", {
  withr::local_locale(c(LC_TIME = "C"))
  data <- simulated()
  dates <- as.Date("2021-01-01") + (1:400 * 37) %% 700
  for (format in c("%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%Y%m%d", "%d/%m/%Y 10:30", "%b %d, %Y")) {
    data$day <- format(dates, format)
    matching <- matched(data)
    expect_refusal(matched(data, formula = w ~ x1 + day), "error", "`day`")
    expect_refusal(matched(data, caliper = c(day = 1)), "error", "`day`")
    expect_refusal(postmatch_lm(y ~ w + day, matching), "error", "`day`")
    expect_refusal(ai_se(matching, ~day), "bad_outcome", "`day`")
  }
})

test_that("a difftime caliper is converted to the unit of its column", {
  data <- transform(simulated(), days = round(100 * x2))
  expected <- matched(data, caliper = c(0.5, days = 14), std.caliper = c(TRUE, FALSE))$subclass
  for (when in list(
    as.Date("2020-01-01") + data$days, as.POSIXct("2020-01-01", "UTC") + 86400 * data$days,
    as.difftime(data$days / 7, units = "weeks")
  )) {
    data$when <- when
    for (width in list(as.difftime(2, units = "weeks"), as.difftime(336, units = "hours"))) {
      expect_identical(matched(data, caliper = list(0.5, when = width))$subclass, expected)
    }
  }
  expect_identical(
    matched(data, caliper = c(when = width))$subclass,
    matched(data, caliper = c(days = 14), std.caliper = FALSE)$subclass
  )
  expect_refusal(matched(data, caliper = c(days = width)), "bad_argument", "`days` is not")
  expect_refusal(matched(data, caliper = c(5, when = 1 * width)), "caliper_units", "`when`.*`list")
  expect_identical(
    matched(data, caliper = c(when = 1), std.caliper = TRUE)$subclass,
    matched(data, caliper = c(days = 1))$subclass
  )
  expect_refusal(
    matched(data, caliper = c(5, when = as.difftime(1, units = "weeks")), std.caliper = FALSE),
    "bad_argument", "`list"
  )
  expect_refusal(matched(data, caliper = width), "bad_argument", "named")
})

test_that("predictions convert durations to the unit of the fit", {
  data <- transform(simulated(), wait = as.difftime(x1, units = "weeks"))
  fit <- postmatch_lm(y ~ w + wait, matched(data))
  expect_equal(
    predict(fit, data.frame(w = 1, wait = as.difftime(7, units = "days")))[[1]], sum(coef(fit))
  )
  expect_refusal(predict(fit, data.frame(w = 1, wait = Sys.Date())), "bad_column", "`wait`")
})
