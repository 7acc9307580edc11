# cobalt reads the weights and the subclasses of a MatchIt object, and never its pairs.

# nolint start: object_name_linter, object_length_linter. The names are cobalt's own.

#' @exportS3Method cobalt::bal.tab
bal.tab.postmatch_matching <- function(x, ...) {
  cobalt::bal.tab(matchit_object(opened(x)), ...)
}

#' @exportS3Method cobalt::get.w
get.w.postmatch_matching <- function(x, ...) {
  cobalt::get.w(matchit_object(opened(x)), ...)
}

# nolint end

# `bal.plot()` reads its object through this generic of cobalt's.
as_cobalt_input <- function(x, ...) {
  get("x2base.matchit", asNamespace("cobalt"))(matchit_object(opened(x)), ...)
}
