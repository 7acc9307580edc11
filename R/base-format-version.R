# Raise this when a field of a saved object changes, and migrate older objects in `opened()`.
format_version <- 4L

new_object <- function(fields, class) {
  object <- c(list(format_version = format_version), fields)
  class(object) <- class
  object
}

# Every function that takes one of our objects passes it through here.
opened <- function(object) {
  version <- if (is.list(object)) object[["format_version"]]
  if (!is_number(version)) {
    abort(
      "format",
      "This object has no format version, so postmatch did not make it. Make it anew."
    )
  }
  if (version > format_version) {
    abort(
      "format",
      "This object has format version ", version, ", and this postmatch reads up to ",
      format_version, ". Update the package."
    )
  }
  # Format 3 lets a regression hold bits, and format 4 lets curves hold the inputs of their bands in
  # place of the bands. Those need no change.
  object <- if (version < 2) from_format_1(object) else object
  if (version < 4 && inherits(object, "postmatch_matching")) with_saved_calls(object) else object
}

# Before format 4, a matching has only the text of what `exact`, `mahvars` and `unit.id` computed.
with_saved_calls <- function(matching) {
  names <- c(matching$design$exact, matching$design$mahvars, names(matching$unit_ids))
  for (name in setdiff(names, names(matching$data))) {
    matching$design$calls[[name]] <- on_failure(str2lang(name))
  }
  matching
}

# Format 1 says only in words whether a variance is corrected for the score. Its results have no
# estimate of the bias, and keep their errors and degrees of freedom.
from_format_1 <- function(object) {
  if (is.list(object[["variance"]])) {
    object$variance$corrected <- grepl("corrected for the", object$variance$label, fixed = TRUE)
  }
  object$format_version <- 2L
  object
}
