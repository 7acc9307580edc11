new_condition <- function(type, kind, ...) {
  text <- paste0(..., if (type == "message") "\n")
  class <- c(paste0("postmatch_", c(kind, type)), type, "condition")
  structure(list(message = text, call = NULL), class = class)
}

abort <- function(kind, ...) {
  stop(new_condition("error", kind, ...))
}

warn <- function(kind, ...) {
  warning(new_condition("warning", kind, ...))
}

inform <- function(kind, ...) {
  message(new_condition("message", kind, ...))
}

# Turns an error from base R or another package into ours, with `context` before its text.
with_context <- function(code, kind, context) {
  withCallingHandlers(code, error = function(error) {
    if (!inherits(error, "postmatch_error")) {
      abort(kind, context, ": ", sub("[.[:space:]]*$", ".", conditionMessage(error)))
    }
  })
}

need_package <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    abort("missing_package", "Install the package ", package, " ", purpose, ".")
  }
}
