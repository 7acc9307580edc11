# One fit for each imputation of MatchThem's matchings.

# MatchThem's `with()` adds `weights` to the call, and no matching.
check_matching_given <- function(is_missing, ...) {
  if (is_missing) {
    abort(
      "bad_argument",
      "The argument `matching` is needed, and has no default.",
      if ("weights" %in% ...names()) {
        " For a result of MatchThem, pass that as `matching` in place of calling `with()` on it."
      }
    )
  }
}

# What `with()` on imputed data gives, so that `mice::pool()` takes it.
over_imputations <- function(call, matched, env) {
  need_package("mice", "to complete the imputed data")
  if (!is.null(call$data) && is.null(call$id)) {
    abort("bad_argument", "MatchThem's matchings hold their own data. Leave out `data`.")
  }
  analyses <- lapply(seq_along(matched$models), function(place) {
    own <- call
    own$matching <- quote(.matching)
    matching <- as_matching(matched$models[[place]], mice::complete(matched$object, place))
    eval(own, list(.matching = matching), env)
  })
  structure(list(call = call, analyses = analyses), class = c("mira", "matrix"))
}
