# Text in any encoding that R reads: marked or native, valid or not. Valid text stays as it is.

# Valid UTF-8, with "<e9>" for a byte that is no character.
as_utf8 <- function(text) {
  # The C locale has no characters beyond ASCII, though files read in it are mostly UTF-8.
  as_it_is <- Encoding(text) == "bytes" | (Encoding(text) == "unknown" & validUTF8(text))
  text[!as_it_is] <- enc2utf8(text[!as_it_is])
  iconv(text, "UTF-8", "UTF-8", sub = "byte")
}

# The same text, but valid, so that R's functions on strings take it.
readable <- function(text) {
  faulty <- which(!validEnc(text) | Encoding(text) == "bytes")
  if (length(faulty)) replace(text, faulty, as_utf8(text[faulty])) else text
}

# An order of values that is the same in every locale.
portable_order <- function(values) {
  order(if (is.character(values)) as_utf8(values) else values, method = "radix")
}

# `readable()` for a long column, whose values are mostly repeats.
readable_column <- function(text) {
  distinct <- unique(text)
  mended <- readable(distinct)
  if (!l10n_info()[["UTF-8"]] && any(Encoding(mended) != "unknown")) {
    # There R does not see that a marked label and an unmarked one can be the same.
    mended <- as_utf8(mended)
  }
  if (identical(mended, distinct)) text else mended[match(text, distinct)]
}

# R's formulas cannot hold such a name.
check_readable_names <- function(names) {
  if (!all(validEnc(names))) {
    abort(
      "bad_column",
      "The column name ", code(names[!validEnc(names)]), " is not valid text. Read the file with ",
      "its encoding, such as `fileEncoding = \"latin1\"`, or rename the column."
    )
  }
}

# A factor with the given `levels`, which match a value however either is marked.
with_levels <- function(value, levels) {
  result <- factor(value, levels, ordered = FALSE)
  unseen <- which(is.na(result) & !is.na(value))
  result[unseen] <- levels[match(as_utf8(as.character(value[unseen])), as_utf8(levels))]
  result
}
