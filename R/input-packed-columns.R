# Indicators as one bit a row. Wide data would otherwise be held a second time, as doubles.

# A design gets the coded path from this many indicators and levels, and this many of their values.
# Smaller ones lose nothing on the dense path.
least_coded <- c(columns = 16, values = 2e6)

is_worth_coding <- function(columns, size) {
  columns > 300 || all(c(columns, columns * as.double(size)) >= least_coded)
}

# The variables of `terms` that are a term of their own and in no other, by their labels.
main_effects <- function(terms) {
  factors <- attr(terms, "factors") > 0
  if (length(factors) == 0 || attr(terms, "intercept") == 0) {
    return(character())
  }
  is_main <- attr(terms, "order") == 1
  alone <- in_some_term(factors[, is_main, drop = FALSE]) &
    !in_some_term(factors[, !is_main, drop = FALSE])
  stats::setNames(variable_names(terms)[alone], rownames(factors)[alone])
}

# The bits of those main effects that are plain columns of 0 and 1, if there are enough of them.
packed_indicators <- function(terms, data) {
  names <- intersect(main_effects(terms), names(data))
  if (!is_worth_coding(length(names), nrow(data))) {
    return(NULL)
  }
  check_distinct_names(names, data)
  is_plain <- function(column) {
    (is.numeric(column) || is.logical(column)) && !is.object(column) && is.null(dim(column))
  }
  columns <- lapply(Filter(is_plain, as.list(data)[names]), function(column) {
    if (is.logical(column)) as.integer(column) else column
  })
  packed <- call_rust(rust_pack, list(columns = columns), length(columns) * as.double(nrow(data)))
  packed <- Filter(Negate(is.null), stats::setNames(packed, names(columns)))
  if (is_worth_coding(length(packed), nrow(data))) packed
}

# The `columns`, with each that is packed as `size` doubles.
unpacked <- function(columns, size) {
  is_packed <- vapply(columns, is.raw, NA)
  columns[is_packed] <- lapply(
    columns[is_packed], function(bits) as.double(rawToBits(bits))[seq_len(size)]
  )
  columns
}

without_variables <- function(terms, names) {
  labels <- names(main_effects(terms))[main_effects(terms) %in% names]
  terms_from_labels(setdiff(attr(terms, "term.labels"), labels), terms)
}
