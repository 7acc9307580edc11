# The kinds of sets that a matching can have. The variance, the refusals and the wording follow from
# the kind, and never from the method that made the sets.

# `types` are the variances that are valid, the default first.
set_kinds <- list(
  disjoint = list(types = c("cluster", "bootstrap", "ai"), shares_matches = FALSE),
  shared = list(types = "ai", shares_matches = TRUE, phrase = "after matching with replacement")
)

# Sets that could have shared a match are of that kind, though none happens to.
set_kind <- function(matching) {
  if (matching$plan$replace) "shared" else "disjoint"
}

kind_of <- function(matching) {
  set_kinds[[set_kind(matching)]]
}

shares_matches <- function(matching) {
  kind_of(matching)$shares_matches
}
