# Designs on which matching is hard. Each draws the covariates `x`, the chance of treatment `p`, the
# untreated mean `mu`, the effect `tau` and the standard deviation `noise`.

normal_columns <- function(rows, width) {
  matrix(rnorm(rows * width), rows, dimnames = list(NULL, paste0("x", seq_len(width))))
}

# Austin and Small (2014). The intercepts give 10% and 3% treated.
austin <- function(rows, intercept) {
  slopes <- log(c(1.25, 1.5, 1.75, 2))
  x <- normal_columns(rows, 10)
  list(
    x = x, p = plogis(intercept + x[, 1:7] %*% slopes[c(1:3, 1:4)]),
    mu = x[, 4:10] %*% slopes[c(1:4, 1:3)], tau = 1, noise = 3
  )
}

# Setoguchi and others (2008), with noise added. In scenario G a linear logit is the wrong score.
setoguchi <- function(rows, scenario) {
  x <- normal_columns(rows, 10)
  links <- rep(c(0.2, 0.9, 0.2, 0.9), each = rows)
  x[, c(5, 6, 8, 9)] <- links * x[, 1:4] + sqrt(1 - links^2) * x[, c(5, 6, 8, 9)]
  binary <- c(1, 3, 5, 6, 8, 9)
  x[, binary] <- x[, binary] > 0
  slopes <- c(0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7)
  index <- x[, 1:7] %*% slopes
  if (scenario == "G") {
    left <- c(2, 4, 7, 1:5, 1:5)
    right <- c(2, 4, 7, 3:7, 6, 3:6)
    shares <- c(1, 1, 1, 0.5, 0.7, 0.5, 0.7, 0.5, 0.5, 0.7, 0.5, 0.5, 0.5)
    index <- index + (x[, left] * x[, right]) %*% (slopes[left] * shares)
  }
  list(
    x = x, p = plogis(index), tau = -0.4, noise = 0.5,
    mu = x[, c(1:4, 8:10)] %*% c(0.3, -0.36, -0.73, -0.2, 0.71, -0.19, 0.26) - 3.85
  )
}

# Kang and Schafer (2007). With their transformed covariates, both linear models are wrong.
kang_schafer <- function(rows, transformed) {
  z <- normal_columns(rows, 4)
  x <- z
  if (transformed) {
    x[] <- c(
      exp(z[, 1] / 2), 10 + z[, 2] * plogis(-z[, 1]), (0.6 + z[, 1] * z[, 3] / 25)^3,
      (20 + z[, 2] + z[, 4])^2
    )
  }
  list(
    x = x, p = plogis(z %*% c(-1, 0.5, -0.25, -0.1)), mu = 210 + 13.7 * (z[, 1] + rowSums(z)),
    tau = 0, noise = 1
  )
}

# After Froelich (2004): one covariate, and scores that reach 0 and 1.
froelich <- function(rows) {
  x <- normal_columns(rows, 1)
  p <- plogis(sqrt(2) * x)
  list(x = x, p = p, mu = 0.15 + 0.7 * p, tau = 0, noise = sqrt(0.1))
}

# Otsu and Rai (2017): all depends on the distance from the origin, and the outcome is a wave.
otsu_rai <- function(rows) {
  radius <- runif(rows)
  x <- abs(normal_columns(rows, 2))
  list(
    x = radius * x / sqrt(rowSums(x^2)), p = 0.15 + 0.7 * radius, tau = 0, noise = 0.2,
    mu = 0.4 + sin(8 * radius - 5) / 4 + 0.4 * exp(-16 * (4 * radius - 2.5)^2)
  )
}

# The next three are our own. Here a few controls carry the upper tail.
poor_overlap <- function(rows) {
  x <- normal_columns(rows, 2)
  index <- x[, 1] + x[, 2] / 2
  list(
    x = x, p = plogis(2 * index - 1.2), mu = index / 2, tau = 1 + x[, 2] / 2,
    noise = exp(x[, 1] / 5)
  )
}

# 128 cells, so that nearly every match is a tie.
all_discrete <- function(rows) {
  x <- normal_columns(rows, 6)
  x[, 1:5] <- pnorm(x[, 1:5]) < rep(c(0.5, 0.3, 0.4, 0.2, 0.6), each = rows)
  x[, 6] <- floor(4 * pnorm(x[, 6]))
  list(
    x = x, p = plogis(x %*% c(0.6, 0.5, -0.4, 0.7, 0.3, 0.35) - 2.8), tau = 1 + x[, 1] - x[, 3],
    mu = x %*% c(1, 0.5, -0.5, 0.8, 0.3, 0.4) + x[, 1] * x[, 2] + (x[, 6] == 3), noise = 1
  )
}

# The effect varies in a direction that the score does not match.
many_covariates <- function(rows, width) {
  x <- 3.4 * pnorm(normal_columns(rows, width)) - 1.7
  along <- rowSums(x) / sqrt(width)
  across <- x %*% rep_len(c(1, -1), width) / sqrt(width)
  list(x = x, p = plogis(0.6 * along - 1), mu = along + 2 * across, tau = 1 + 3 * across, noise = 1)
}

# Real rows, drawn with the chances `share` and with `blurred` columns. The score and each arm's
# outcome follow models that were fitted to the real data, and the noise is made of real residuals.
real_covariates <- function(data, formula, outcome, blurred, share = NULL) {
  x <- model.matrix(formula, data)[, -1]
  treat <- model.response(model.frame(formula, data))
  coefficients <- function(arm) lm.fit(cbind(1, x[treat == arm, ]), outcome[treat == arm])
  arms <- lapply(0:1, coefficients)
  score <- glm.fit(cbind(1, x), treat, family = binomial())$coefficients
  score[1] <- score[1] + log(if (is.null(share)) 1 else share)
  chances <- ifelse(treat == 1 & !is.null(share), c(share, 1)[1], 1)
  function(rows) {
    x <- x[sample(nrow(x), rows, TRUE, chances), ]
    x[, blurred] <- x[, blurred] * exp(rnorm(rows * length(blurred), sd = 0.05))
    means <- cbind(1, x) %*% sapply(arms, `[[`, "coefficients")
    list(
      x = `rownames<-`(x, NULL), p = plogis(cbind(1, x) %*% score), mu = means[, 1],
      tau = means[, 2] - means[, 1], errors = sample(arms[[1]]$residuals, rows, TRUE)
    )
  }
}

hard_designs <- function() {
  earnings <- suppressWarnings(real_covariates(
    postmatch::nsw_cps, treat ~ age + educ + black + hisp + marr + nodegree + re74 + re75,
    postmatch::nsw_cps$re78, c("age", "re74", "re75"), share = 10
  ))
  men <- na.omit(postmatch::card)
  wages <- real_covariates(
    men, I(1 * (educ >= 16)) ~ feduc + meduc + kww + black + smsa + south, men$lwage, "kww"
  )
  list(
    "Austin, 1,000 rows" = function() austin(1000, -2.75),
    "Austin, 30 treated" = function() austin(1000, -4.15),
    "Setoguchi A" = function() setoguchi(500, "A"),
    "Kang-Schafer, right models" = function() kang_schafer(1000, FALSE),
    "Froelich" = function() froelich(200),
    "poor overlap" = function() poor_overlap(600),
    "128 cells" = function() all_discrete(800),
    "20 covariates" = function() many_covariates(1500, 20),
    "NSW and CPS rows" = function() earnings(1700),
    "Card's rows" = function() wages(1000),
    "Setoguchi G *" = function() setoguchi(1000, "G"),
    "Kang-Schafer, transformed *" = function() kang_schafer(1000, TRUE),
    "Otsu-Rai *" = function() otsu_rai(200)
  )
}

# A design's draw as `data`, with an outcome `y` and a binary one `b`, and the `means` of both in
# each arm. `b` rises with the untreated mean of `y`, whose `centre` and `spread` are given.
hard_sample <- function(design, centre, spread) {
  draw <- lapply(design(), drop)
  rows <- length(draw$p)
  index <- 0.7 * (draw$mu - centre) / spread - 1
  means <- cbind(
    y0 = draw$mu, y1 = draw$mu + draw$tau, b0 = plogis(index), b1 = plogis(index + 0.4)
  )
  treat <- rbinom(rows, 1, draw$p)
  errors <- if (is.null(draw$errors)) draw$noise * rnorm(rows) else draw$errors
  x <- matrix(draw$x, rows, dimnames = list(NULL, paste0("x", seq_len(NCOL(draw$x)))))
  data <- data.frame(
    x, treat, y = means[cbind(seq_len(rows), 1 + treat)] + errors,
    b = rbinom(rows, 1, means[cbind(seq_len(rows), 3 + treat)])
  )
  list(data = data, covariates = colnames(x), means = means)
}
