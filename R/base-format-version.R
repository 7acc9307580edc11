# Raise this when a field of a saved object changes, and migrate older objects in `opened()`.
format_version <- 3L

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
  # Format 3 only lets a regression hold bits, so format 2 needs no change.
  if (version < 2) from_format_1(object) else object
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
