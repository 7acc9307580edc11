# Data frames as people have them: each gives the clean result, or a message that names the column.

analysis <- function(data, covariates = w ~ x1 + x2 + g, model = y ~ w + x1, ...) {
  unname(coef(summary(postmatch_lm(model, matchit_style(covariates, data, ...)))))
}

test_that("tibbles, grouped tibbles and data.tables give the clean result, and stay unchanged", {
  skip_if_not_installed("dplyr")
  skip_if_not_installed("data.table")
  data <- simulated()
  for (given in list(
    tibble::as_tibble(data), dplyr::group_by(data, g), data.table::as.data.table(data)
  )) {
    copy <- data.table::copy(given)
    expect_identical(analysis(given), analysis(data))
    expect_equal(given, copy)
  }
})

test_that("sorting the original in place does not harm a matching", {
  skip_if_not_installed("data.table")
  data <- simulated()
  matching <- matched(data)
  data.table::setorderv(data, "y")
  expect_identical(matching$data, simulated())
})

test_that("labelled columns, dates, 64-bit integers and one-column matrices count as numbers", {
  skip_if_not_installed("haven")
  skip_if_not_installed("bit64")
  data <- transform(simulated(), x2 = round(100 * x2))
  expected <- analysis(data)
  forms <- list(
    haven::labelled(data$x2, c(none = 0)), as.Date("2020-01-01") + data$x2,
    as.POSIXct("2020-01-01", "UTC") + data$x2, as.difftime(data$x2, units = "days"),
    bit64::as.integer64(data$x2), as.integer(data$x2), scale(data$x2), I(data$x2)
  )
  for (form in forms) {
    given <- data
    given$x2 <- form
    given$w <- haven::labelled(data$w, c(no = 0, yes = 1))
    expect_equal(analysis(given), expected)
    expect_equal(
      analysis(given, distance = "mahalanobis"), analysis(data, distance = "mahalanobis")
    )
  }
})

test_that("SPSS's missing codes are missing, and labelled codes are categories", {
  skip_if_not_installed("haven")
  data <- simulated()
  data$x2 <- haven::labelled_spss(
    replace(data$x2, 7:8, c(-99, 900)), c(refused = -99), na_values = -99, na_range = c(800, 999)
  )
  expect_refusal(analysis(data), "missing_values", "`x2` has 2 missing values \\(rows 7 and 8")
  data$region <- haven::labelled(as.integer(data$g), c(north = 1, south = 2, west = 3))
  expect_equal(matched(data, formula = w ~ region)$distance, ave(data$w, data$g))
})

test_that("character, ordered, logical and matrix columns and unused levels give clean results", {
  data <- simulated()
  for (form in list(
    as.character(data$g), ordered(data$g), factor(data$g, c("unused", "c", "b", "a"))
  )) {
    for (distance in c("glm", "mahalanobis", "euclidean")) {
      expect_equal(
        analysis(transform(data, g = form), distance = distance),
        analysis(data, distance = distance)
      )
    }
  }
  expect_equal(analysis(transform(data, b = b == 1), w ~ x1 + b), analysis(data, w ~ x1 + b))
  data$curve <- poly(data$x1, 2)
  expect_equal(analysis(data, w ~ curve), analysis(data, w ~ x1 + I(x1^2)))
  expect_equal(nrow(balance(matched(data, formula = w ~ curve))$after), 3)
})

test_that("odd names, taken names and any row names give the clean result", {
  data <- simulated()
  odd <- setNames(
    data[c("w", "x1", "x2", "g", "y")], c("got it", "\u00e2ge", "100%s %d", "subclass", "weights")
  )
  rownames(odd) <- paste("row", 400:1)
  expect_identical(
    analysis(odd, `got it` ~ . - weights, reformulate(c("`got it`", "`\u00e2ge`"), "weights")),
    analysis(data)
  )
  matching <- matchit_style(
    `got it` ~ . - weights, odd, exact = "subclass", caliper = c(`100%s %d` = 2)
  )
  expect_refusal(matched_data(matching), "name_clash", "`weights`")
  expect_identical(
    matched_data(matching, weights = "w", subclass = "s")$weights,
    odd$weights[matching$weights > 0]
  )
  expect_equal(
    coef(matched_effect(postmatch_lm(weights ~ `got it`, matching)))[[1]],
    coef(ai_se(matching, "weights"))[[1]]
  )
  odd[3, 3] <- NA
  expect_refusal(matchit_style(`got it` ~ ., odd), "missing_values", "`100%s %d`")
})

test_that("calls work from functions and lapply(), with variables from their environment", {
  results <- lapply(list(simulated()), function(frame) {
    outside <- frame$x2
    outcome <- frame$y
    power <- 1
    analysis(frame[c("w", "x1", "g")], w ~ x1 + outside + g, outcome ~ w + I(x1^power))
  })
  expect_identical(results[[1]], analysis(simulated()))
})

test_that("numbers read as text never become categories in silence", {
  data <- simulated()
  texts <- list(
    sub(".", ",", round(data$x2, 1), fixed = TRUE), format(round(data$x3) + 12000, big.mark = " "),
    replace(round(data$x2, 1), 5, "n/a"), paste0(data$school * 5, "%"), as.character(data$school),
    factor(replace(round(data$x3 / 50), 5, "n/a"))
  )
  for (text in texts) {
    expect_refusal(analysis(transform(data, x2 = text)), "numbers_as_text", "`x2`")
  }
  expect_refusal(
    postmatch_lm(y ~ w + text, matched(transform(data, text = texts[[1]]))), "numbers_as_text",
    "`text`"
  )
  expect_equal(
    analysis(transform(data, s = as.character(school)), w ~ x1 + factor(s)),
    analysis(data, w ~ x1 + factor(school))
  )
  bands <- c("0-17", "18-64", "65+")[data$g]
  expect_equal(analysis(transform(data, g = bands)), analysis(data))
})

test_that("identifiers, spellings of the treatment, blanks and empty rows are named", {
  data <- simulated()
  expect_refusal(analysis(transform(data, g = paste("person", 1:400))), "identifier", "`g`")
  expect_warning(
    matchit_style(w ~ x1 + id, transform(data, id = 1:400)), "`id`", class = "postmatch_identifier"
  )
  typed <- replace(c("No", "Yes")[data$w + 1], which(data$w == 1)[1:2], c("yes", "Yes "))
  expect_refusal(analysis(transform(data, w = typed)), "similar_labels", "`w`.*case, spaces")
  expect_refusal(
    analysis(transform(data, g = replace(as.character(g), 3, ""))), "missing_values", "`g`"
  )
  expect_refusal(
    analysis(data[c(1:400, NA, NA), ]), "missing_values",
    "Every variable is empty in rows 401 and 402"
  )
})

test_that("constant, duplicated and collinear covariates are dropped with a note, at any scale", {
  data <- transform(simulated(), one = 0.1, level = "only", copy = x1, sum = 0.1 * x1 + 3 * x2)
  for (distance in c("glm", "mahalanobis")) {
    expect_message(
      result <- analysis(data, w ~ x1 + one + level + copy + x2 + sum + g, distance = distance),
      "`one`, `level`, `copy` and `sum`"
    )
    expect_equal(result, analysis(data, distance = distance))
    rescaled <- transform(data, tiny = x1 * 1e-12, huge = x2 * 1e12 + 1e15)
    expect_equal(
      expect_silent(analysis(rescaled, w ~ tiny + huge + g, distance = distance)), result
    )
  }
})

test_that("value labels and level names say which arm is treated", {
  skip_if_not_installed("haven")
  data <- simulated()
  coded <- transform(data, w = haven::labelled(2 - w, c(Yes = 1, No = 2)))
  matching <- matchit_style(w ~ x1, coded)
  expect_identical(matching$treat, data$w)
  expect_match(printed(ai_se(matching, ~y)), "treated: Yes")
  expect_identical(matchit_style(haven::as_factor(w) ~ x1, coded)$treat, data$w)
  data$region <- haven::labelled(as.integer(data$g), c(a = 1, b = 2, c = 3))
  expect_identical(
    analysis(data, model = y ~ I(haven::as_factor(region) == "b")),
    analysis(data, model = y ~ I(g == "b"))
  )
})

test_that("bands and codes are categories, and numbers with units or dates are not", {
  data <- simulated()
  bands <- list(
    c("Under 25", "25-34", "35-44"), c("0", "1", "2 or more"),
    c("\u226420", "21\u201325", "\u226526"), c("2019/20", "2020/21", "2021/22")
  )
  for (labels in bands) {
    expect_equal(analysis(transform(data, g = labels[g])), analysis(data))
  }
  for (labels in list(factor(paste0(5 * 1:12, "-", 5 * 1:12 + 4)), sprintf("%02d", 1:12))) {
    expect_equal(
      analysis(transform(data, g = labels[school])), analysis(transform(data, g = factor(school)))
    )
  }
  for (text in list(
    paste(data$school / 2, "kg"), paste0("$", data$school),
    format(as.Date("2020-01-01") + data$school)
  )) {
    expect_refusal(analysis(transform(data, g = text)), "numbers_as_text", "`g`")
  }
  expect_message(
    matched_data(matchit_style(
      w ~ many, transform(data, many = factor(ave(w, w, FUN = seq_along) %% 55)), replace = TRUE
    )),
    "55 categories"
  )
})

test_that("decimals that are exactly a caliper apart are within it, in every method", {
  steps <- data.frame(w = rep(1:0, each = 30), g = 1:30, h = c(50:79, 52:81) / 10, x = sin(1:60))
  single <- readBin(writeBin(steps$h, raw(), size = 4), "double", 60, size = 4)
  methods <- list(
    list(), list(m.order = "closest"), list(method = "optimal"), list(replace = TRUE)
  )
  for (data in list(steps, transform(steps, h = h + 1e6), transform(steps, h = single))) {
    designs <- list(
      list(formula = w ~ h, distance = "euclidean", caliper = c(h = 0.2)),
      list(formula = w ~ x + h, distance = "mahalanobis", caliper = c(h = 0.2)),
      list(formula = w ~ h, distance = "euclidean", caliper = 0.2),
      list(formula = w ~ h + I(-0.75 * round(h, 1)), distance = "euclidean", caliper = 0.25),
      list(formula = w ~ x, distance = data$h, caliper = 0.2),
      list(formula = w ~ x, distance = data$h, mahvars = ~x, caliper = 0.2)
    )
    for (design in designs) {
      for (method in methods) {
        run <- function(design) {
          do.call(matched, c(list(data, exact = ~g, std.caliper = FALSE), design, method))
        }
        expect_identical(nrow(matched_pairs(run(design))), 30L)
        narrower <- replace(design, "caliper", list(design$caliper * 0.9999))
        expect_refusal(run(narrower), "nothing_matched")
      }
    }
  }
})

test_that("all incomplete columns are named at once, in whatever role", {
  data <- simulated()
  data[cbind(1:5, 1:5)] <- NA
  expect_refusal(
    matchit_style(
      w ~ x1 + poly(x2, 2), data, exact = ~g, mahvars = ~ I(x3), caliper = c(school = 1)
    ),
    "missing_values", "`x1`.*row 1.*`x2`.*row 2.*`g`.*x3.*`school`.*5 incomplete rows"
  )
  data[6, ] <- NA
  expect_refusal(matched(data, formula = w ~ .), "missing_values", "`x1` \\(2\\).*`count` \\(1\\)")
})

test_that("variable labels are kept, also on columns that come later", {
  data <- simulated()
  attr(data$x1, "label") <- "Income"
  attr(data$g, "label") <- "Region"
  data <- structure(data, variable.labels = c(x2 = "Age", x3 = ""))
  matching <- matched(data)
  sample <- matched_data(matching)
  sample$late <- structure(sample$y, label = "Late")
  labels <- lapply(matched_data(matching, data = sample), attr, "label")
  expect_identical(unlist(labels), c(x1 = "Income", x2 = "Age", g = "Region", late = "Late"))
})

test_that("bare column names serve wherever a formula does", {
  data <- transform(simulated(), t = g, time = x1)
  matching <- matchit_style(w ~ x1 + x2, data, exact = c(t, school), mahvars = x1 + x2) |> quietly()
  expect_identical(
    matching$weights,
    matched(data, formula = w ~ x1 + x2, exact = ~ g + school, mahvars = ~ x1 + x2)$weights
  )
  fit <- quietly(postmatch_lm(y ~ w * g, matching, cluster = school))
  expect_identical(vcov(fit), vcov_matched(fit, cluster = "school"))
  expect_identical(vcov(fit), vcov_matched(fit, cluster = school))
  variance <- function(result) vcov(quietly(result))
  expect_identical(variance(matched_effect(fit, by = g)), variance(matched_effect(fit, by = ~g)))
  expect_identical(variance(ai_se(matching, c(y, b), x3)), variance(ai_se(matching, ~ y + b, ~x3)))
  expect_identical(balance(matching, addlvariables = x3), balance(matching, addlvariables = "x3"))
  expect_identical(
    with(data, matchit_style(w ~ x1, exact = g))$weights,
    matchit_style(w ~ x1, data, exact = ~g)$weights
  )
  labelled <- as_matching(matched_data(matching), treat = w, set = subclass, covariates = c(x1, x2))
  expect_named(labelled$covariates, c("x1", "x2"))
  # A name that holds column names keeps that meaning, though a column has it too.
  expect_identical(
    variance(ai_se(matching, c("y", exp(x2)), x3)), variance(ai_se(matching, ~ y + exp(x2), x3))
  )
  b <- rev(data$b)
  expect_refusal(ai_se(matching, b), "bad_argument", "column `b` or the other")
  x1 <- "y"
  expect_named(coef(ai_se(matching, x1, FALSE)), "y")
  expect_error((function(y) ai_se(matching, y))(nowhere), "nowhere")
})
