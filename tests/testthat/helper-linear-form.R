# Each row holds a unit's shares in its neighbours outside its cluster, by brute force.
outside_shares <- function(matching, points, cluster, cells = NULL, strata = NULL, scales = 1,
                           sizes = 1) {
  squares <- function(values, scale) outer(values, values, "-")^2 / scale
  distances <- Reduce(`+`, Map(squares, as.data.frame(points), scales))
  t(vapply(seq_along(cluster), function(unit) {
    near <- matching$treat == matching$treat[unit] & cluster != cluster[unit]
    narrowed <- function(groups) if (any(near & groups %in% groups[unit])) groups %in% groups[unit]
    if (!is.null(narrowed(strata))) {
      return(prop.table(sizes * (near & narrowed(strata))))
    }
    near <- near & narrowed(cells) %||% TRUE
    reach <- sort(distances[unit, near])[min(20, sum(near))]
    prop.table(sizes * (near & distances[unit, ] <= reach))
  }, numeric(length(cluster))))
}

# Each target's shares in its matches.
links_of <- function(matching) {
  pairs <- matched_pairs(matching)
  links <- matrix(0, length(matching$treat), length(matching$treat))
  replace(links, cbind(pairs$target, pairs$match), pairs$share)
}

linear_terms <- function(fit, shares, score = NULL, psi = influence_of(fit)) {
  matching <- fit$matching
  means <- shares %*% psi
  links <- links_of(matching) * matching$s.weights %||% 1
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
  terms + (z * g * weights(score) * (matching$treat - p)) %*% summary(score)$cov.unscaled %*% slopes
}
