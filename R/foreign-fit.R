# What the variances need of a model fitted elsewhere, after checking that its rows line up.

foreign_estimator <- function(fit, matching) {
  if (is.null(matching) || !is.object(fit) || inherits(fit, "postmatch_result")) {
    abort(
      "bad_argument",
      "`fit` must come from `postmatch_lm()` or `postmatch_glm()`, or else be a model fitted to ",
      "`matched_data()`, with its matching given as `matching`."
    )
  }
  need_package("sandwich", "to use a model fitted elsewhere")
  matching <- as_matching(matching)
  sample <- matching$sample
  influence <- with_context(
    foreign_influence(fit), "bad_argument",
    "`sandwich::estfun()` or `sandwich::bread()` fails on `fit`"
  )
  check_alignment(fit, influence, matching)
  check_model_class(fit, any(sample$weights[sample$rows] != 1))
  estimates <- stats::coef(fit)
  columns <- colnames(influence) %||% names(estimates)[!is.na(estimates)]
  names <- if (is.null(dim(estimates))) union(names(estimates), columns) else columns
  list(
    matching = matching,
    sample = sample,
    names = names,
    kept = match(columns, names),
    rank = ncol(influence),
    least_squares = class(fit)[1] == "lm",
    obstacle = "the model was fitted elsewhere, and so says nothing of unmatched units",
    influence = function(clusters = NULL) list(influence = influence),
    influence_per_use = function(everyone) {
      if (!is.null(matching$score_model) && everyone) {
        inform(
          "score_correction",
          "The correction for the estimated score is not available for a model fitted elsewhere."
        )
      }
      matched_per_use(influence, matching, sample)
    }
  )
}

# sandwich's `estfun()` and `bread()` are on different scales for `gam`, and under weights for the
# other three classes named here.
check_model_class <- function(fit, weighted) {
  if (inherits(fit, c("gam", if (weighted) c("rlm", "polr", "survreg")))) {
    abort(
      "unsupported_model",
      "For this ", class(fit)[1], " model, sandwich's `estfun()` and `bread()` are not on the ",
      "same scale, so the errors would be wrong. Use `lm()`, `glm()` or `coxph()`."
    )
  }
  if (weighted && !class(fit)[1] %in% c("lm", "glm", "coxph")) {
    warn(
      "untested_model",
      "The errors of this ", class(fit)[1], " model are right only if its `estfun()` and ",
      "`bread()` treat weights as those of `lm` do. That is not tested."
    )
  }
}

foreign_influence <- function(fit) {
  # With fractional weights, survival's models put a robust variance where `bread()` looks.
  if (is.list(fit) && !is.null(fit[["naive.var"]])) {
    fit$var <- fit$naive.var
  }
  scores <- as.matrix(sandwich::estfun(fit))
  bread <- sandwich::bread(fit)
  influence <- scores %*% t(bread) / nrow(scores)
  dimnames(influence) <- list(NULL, colnames(bread) %||% colnames(scores))
  # An aliased coefficient of a Cox model keeps its column, with no variance.
  influence[, diag(bread) != 0, drop = FALSE]
}

abort_misaligned <- function(...) {
  abort(
    "misaligned_fit",
    "`fit` does not line up with the matching: ", ..., ". Fit it to `matched_data(matching)` with ",
    "`weights = weights`, without dropping, sorting or renaming rows. `postmatch_lm()` ",
    "handles missing outcomes."
  )
}

check_alignment <- function(fit, influence, matching) {
  rows <- matching$sample$rows
  if (nrow(influence) != length(rows) || anyNA(influence)) {
    abort_misaligned(
      "it uses ", counted(sum(!is.na(influence[, 1])), "row"), ", and the matched sample has ",
      thousands(length(rows))
    )
  }
  frame <- with_context(
    stats::model.frame(fit), "misaligned_fit",
    "The rows of `fit` cannot be checked, as `model.frame()` fails"
  )
  weights <- as.double(stats::model.weights(frame) %||% rep(1, length(rows)))
  if (
    !isTRUE(all.equal(
      weights / mean(weights), matching$weights[rows] / mean(matching$weights[rows])
    ))
  ) {
    abort_misaligned("its weights are not those of the matching")
  }
  matched <- matching$data[rows, , drop = FALSE]
  # Row names that merely count from 1 say nothing about which row is which.
  counting <- as.character(seq_along(rows))
  named <- identical(rownames(frame), rownames(matched)) && !identical(rownames(frame), counting)
  if (
    !response_agrees(frame, matched, named) && !named && !data_agree(fit, frame, matched, matching)
  ) {
    abort_misaligned("neither its row names nor its outcome show that the rows are the same")
  }
}

# Stops if a variable of the model contradicts the matched data. Returns whether the response could
# be compared. Where row names vouch for the rows, a variable may have been recoded.
response_agrees <- function(frame, matched, named) {
  terms <- attr(frame, "terms")
  calls <- as.list(attr(terms, "predvars") %||% attr(terms, "variables"))[-1]
  agrees <- vapply(
    seq_along(calls),
    function(place) {
      expected <- if (all(all.vars(calls[[place]]) %in% names(matched))) {
        tryCatch(eval(calls[[place]], matched, environment(terms)), error = function(error) NULL)
      }
      name <- names(frame)[place]
      if (NROW(expected) != nrow(frame)) {
        return(FALSE)
      }
      if (
        isTRUE(all.equal(
          comparable(expected, name), comparable(frame[[place]], name), tolerance = 1e-10
        ))
      ) {
        return(TRUE)
      }
      rows <- differing_rows(expected, frame[[place]], name)
      if (length(rows) && (!named || is_reordering(expected, frame[[place]], name))) {
        abort_misaligned(code(name), " differs in ", which_rows(rows))
      }
      length(rows) == 0
    },
    NA
  )
  isTRUE(attr(terms, "response") == 1) && agrees[1]
}

# Whether the data frame that the model's call names is the matched data, with more columns.
data_agree <- function(fit, frame, matched, matching) {
  data <- tryCatch(
    eval(stats::getCall(fit)$data, environment(attr(frame, "terms"))), error = function(error) NULL
  )
  is.data.frame(data) &&
    nrow(data) == nrow(matched) &&
    response_agrees(frame, data, FALSE) &&
    tryCatch(
      is.character(changed_columns(matching, matched, data)),
      postmatch_data_mismatch = function(error) FALSE
    )
}
