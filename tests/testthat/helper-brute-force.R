# Matching from its definition, with a dense matrix of distances.

pooled_covariance <- function(x, treat) {
  crossprod(apply(x, 2, function(column) column - ave(column, treat))) / (nrow(x) - 2)
}

# The matrix A of the squared distance d' A d, and the coordinates that it applies to.
quadratic_form <- function(x, treat, distance, covariance, kept) {
  if (distance == "robust_mahalanobis") {
    x[kept, ] <- apply(x[kept, , drop = FALSE], 2, rank)
    return(list(x = x, form = solve(cor(x[kept, , drop = FALSE]) * var(seq_len(sum(kept))))))
  }
  inside <- x[kept, , drop = FALSE]
  scatter <- if (covariance == "pooled") pooled_covariance(inside, treat[kept]) else cov(inside)
  list(
    x = x,
    form = switch(
      distance,
      mahalanobis = solve(scatter),
      scaled_euclidean = diag(1 / diag(scatter), ncol(x)),
      euclidean = diag(ncol(x))
    )
  )
}

dense_distances <- function(x, treat, distance = "euclidean", covariance = "pooled",
                            kept = rep(TRUE, length(treat))) {
  space <- quadratic_form(as.matrix(x), treat, distance, covariance, kept)
  apply(space$x, 1, function(row) {
    differences <- sweep(space$x, 2, row)
    sqrt(pmax(rowSums((differences %*% space$form) * differences), 0))
  })
}

# Random arguments for `matchit_style()`, and the distances that they imply, Inf where a pair is
# barred.
random_problem <- function(seed, tied, ...) {
  data <- simulated(70, seed, shift = c(-1.2, 0)[seed %% 2 + 1], tied = tied)
  withr::local_seed(seed + 1e4)
  sometimes <- function(value) if (runif(1) < 0.35) value
  distance <- sample(
    c("glm", "glm", "mahalanobis", "robust_mahalanobis", "scaled_euclidean", "euclidean"), 1
  )
  scored <- distance == "glm"
  arguments <- Filter(
    Negate(is.null),
    list(
      data = data,
      distance = distance,
      ratio = sample(3, 1),
      estimand = sample(c("ATT", "ATC"), 1),
      link = if (scored) sample(c("logit", "probit", "linear.logit"), 1),
      mahvars = if (scored) sometimes(~ x1 + x2),
      covariance = if (distance %in% c("mahalanobis", "scaled_euclidean")) sometimes("total"),
      exact = sometimes(~g),
      discard = sometimes(
        if (scored) sample(c("both", "treated", "control"), 1) else runif(70) < 0.1
      ),
      caliper = c(sometimes(if (distance == "euclidean") 400 else 1.1), sometimes(c(x2 = 0.9)))
    )
  )
  arguments <- modifyList(arguments, list(...))
  matching <- do.call(matched, arguments)
  list(
    matching = matching,
    distances = allowed_distances(arguments, matching$distance),
    arguments = arguments
  )
}

expected_discards <- function(discard, score, treat) {
  if (!is.character(discard)) {
    return(if (is.null(discard)) logical(length(treat)) else discard)
  }
  common <- switch(
    discard,
    treated = range(score[treat == 0]),
    control = range(score[treat == 1]),
    both = c(max(tapply(score, treat, min)), min(tapply(score, treat, max)))
  )
  score < common[1] | score > common[2]
}

allowed_distances <- function(arguments, score) {
  data <- arguments$data
  kept <- !expected_discards(arguments$discard, score, data$w)
  gaps <- function(values) abs(outer(values, values, "-"))
  distances <- if (!is.null(arguments$mahvars)) {
    dense_distances(data[c("x1", "x2")], data$w, "mahalanobis", "pooled", kept)
  } else if (is.null(score)) {
    dense_distances(
      data[c("x1", "x2", "x3")], data$w, arguments$distance, c(arguments$covariance, "pooled")[1],
      kept
    )
  } else {
    gaps(score)
  }
  barred <- outer(data$w, data$w, "==") | !outer(kept, kept, "&")
  if (!is.null(arguments$exact)) {
    barred <- barred | outer(data$g, data$g, "!=")
  }
  for (place in seq_along(arguments$caliper)) {
    values <- if (identical(names(arguments$caliper)[place], "x2")) data$x2 else score
    width <- arguments$caliper[[place]]
    barred <- barred |
      if (is.null(values)) distances > width else gaps(values) > width * sd(values[kept])
  }
  # Rounding here stands in for the package's subtracting first: equal distances must tie.
  unname(replace(signif(distances, 11), barred, Inf))
}

target_rows <- function(matching) {
  which(matching$estimand == "ATE" | matching$treat == (matching$estimand == "ATT"))
}

pair_keys <- function(targets, matches) {
  sort(paste(targets, matches))
}

# Greedy matching in rounds, with ties to the earliest row.
greedy_pairs <- function(distances, targets, ratio, closest = FALSE) {
  keys <- character()
  for (round in seq_len(ratio)) {
    waiting <- targets
    while (length(waiting)) {
      next_one <- if (closest) which.min(apply(distances[waiting, , drop = FALSE], 1, min)) else 1
      target <- waiting[next_one]
      waiting <- waiting[-next_one]
      if (is.finite(min(distances[target, ]))) {
        keys <- c(keys, paste(target, which.min(distances[target, ])))
        distances[, which.min(distances[target, ])] <- Inf
      }
    }
  }
  sort(keys)
}

# The `count` nearest of `pool`, with ties kept.
nearest_of <- function(distances, pool, count) {
  pool <- pool[is.finite(distances[pool])]
  pool[distances[pool] <= sort(distances[pool])[min(count, length(pool))]]
}

expect_invariants <- function(matching, distances, ratio) {
  pairs <- matched_pairs(matching)
  testthat::expect_equal(
    pairs$distance, distances[cbind(pairs$target, pairs$match)], tolerance = 1e-9
  )
  testthat::expect_equal(matching$total_distance, sum(pairs$distance))
  testthat::expect_true(all(pairs$target %in% target_rows(matching)))
  rows <- seq_along(matching$treat)
  shares <- vapply(rows, function(row) sum(pairs$share[pairs$match == row]), 0)
  scale <- if (matching$estimand == "ATE") 1 else mean(shares[shares > 0])
  testthat::expect_equal(matching$weights, rows %in% pairs$target + shares / scale)
  if (!is.null(matching$subclass)) {
    testthat::expect_true(!anyDuplicated(pairs$match) && max(table(pairs$set)) <= ratio)
    sets <- replace(rep(NA, length(rows)), c(pairs$target, pairs$match), pairs$set)
    testthat::expect_identical(as.integer(matching$subclass), sets)
  }
  pair_keys(pairs$target, pairs$match)
}

# a + K, from the pairs.
uses_of <- function(matching) {
  pairs <- matched_pairs(matching)
  rows <- factor(pairs$match, seq_along(matching$treat))
  sizes <- matching$s.weights %||% rep(1, length(matching$treat))
  as.vector(tapply(sizes[pairs$target] * pairs$share, rows, sum, default = 0)) +
    sizes * seq_along(sizes) %in% pairs$target
}

# The influence per use of a least-squares fit, in every row.
influence_of <- function(fit) {
  matching <- fit$matching
  design <- model.matrix(formula(fit), matching$data)
  per_use <- ave(matching$weights, matching$treat, FUN = sum) /
    ave(uses_of(matching), matching$treat, FUN = sum)
  errors <- drop(model.response(model.frame(formula(fit), matching$data)) - design %*% coef(fit))
  hessian <- crossprod(design, design * matching$weights)
  # An unmatched unit may go twice as far as any matched one, in each orthonormal direction.
  sizes <- abs(per_use * errors * design %*% solve(chol(hessian)))
  bounds <- 2 * apply(sizes[matching$weights > 0, , drop = FALSE], 2, max)
  excess <- pmax(apply(t(sizes) / bounds, 2, max), 1)
  per_use * errors / excess^2 * design %*% solve(hessian)
}
