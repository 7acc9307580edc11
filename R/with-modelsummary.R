# nolint start: object_name_linter, object_length_linter. The names are modelsummary's own.

# The footer. modelsummary takes "iid" to mean a model's default errors, and would label ours so.
#' @exportS3Method modelsummary::glance_custom
glance_custom.postmatch_result <- function(x, ...) {
  asked <- get0("vcov_type", parent.frame(), inherits = FALSE)
  if (isTRUE(asked %in% c("IID", "Classical", "Constant"))) {
    abort_unavailable("classical errors, as matched units are not independent", "Leave out `vcov`.")
  }
  facts <- table_facts(x)
  facts <- facts[setdiff(names(facts), c("Observations", "R-squared"))]
  hidden <- c(
    "estimand", "n.sets", "n.matched", "n.treated", "n.control", "n.events", "n.donors"
  )
  facts[c(hidden, "Estimand")] <- c(
    as.list(rep(NA, length(hidden))), x[["matching"]]$estimand %||% NA
  )
  if (!isTRUE(nzchar(asked) && asked != "Default")) {
    facts[c("vcov.type", "Std. errors")] <- list(NA, short_variance_label(x))
  }
  facts
}

# nolint end

short_variance_label <- function(result) {
  label <- sub("on [0-9,]+ (groups? of )?", "on ", result$variance$label)
  trimws(sub("[,(].*| (of|in) [0-9].*| in closed.*", "", label))
}
