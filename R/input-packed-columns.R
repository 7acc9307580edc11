# Indicators as one bit a row. Wide data would otherwise be held a second time, as doubles.

# A design gets the coded path from this many indicators and levels, and this many of their values.
# Smaller ones lose nothing on the dense path.
least_coded <- c(columns = 16, values = 2e6)

is_worth_coding <- function(columns, size) {
  columns > 300 || (columns >= least_coded[[1]] && columns * as.double(size) >= least_coded[[2]])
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
packed_indicators <- function(terms, data, size = nrow(data)) {
  # Most formulas are short, and need no closer look.
  is_long <- is_worth_coding(length(attr(terms, "term.labels")), size)
  names <- if (is_long) intersect(main_effects(terms), names(data))
  if (!is_worth_coding(length(names), size)) {
    return(NULL)
  }
  check_distinct_names(names, data)
  is_plain <- function(column) {
    (is.numeric(column) || is.logical(column)) && !is.object(column) && is.null(dim(column))
  }
  columns <- lapply(Filter(is_plain, as.list(data)[names]), function(column) {
    if (is.logical(column)) as.integer(column) else column
  })
  packed <- call_rust(rust_pack, list(columns = columns), length(columns) * as.double(size))
  packed <- Filter(Negate(is.null), stats::setNames(packed, names(columns)))
  if (is_worth_coding(length(packed), size)) packed
}

# A matching's covariates are bare bits. Everywhere else, bits carry their number.
sized <- function(columns, size) {
  for (place in which(vapply(columns, is.raw, NA))) {
    attr(columns[[place]], "size") <- size
  }
  columns
}

is_packed <- function(column) {
  is.raw(column) && !is.null(attr(column, "size", exact = TRUE))
}

as_bits <- function(flags) {
  structure(packBits(c(flags, logical(-length(flags) %% 8))), size = length(flags))
}

# A column as doubles, if it is packed.
unpacked <- function(column) {
  if (is_packed(column)) as.double(rawToBits(column)[seq_len(attr(column, "size"))]) else column
}

without_variables <- function(terms, names) {
  labels <- names(main_effects(terms))[main_effects(terms) %in% names]
  terms_from_labels(setdiff(attr(terms, "term.labels"), labels), terms)
}

# `design_columns()` with bits for the indicators that come so, and for the levels of main effects
# where there are enough. The other terms do not involve those, and so keep their coding.
packed_design <- function(terms, variables, size, contrasts = NULL) {
  has_levels <- function(value) {
    is_packed(value) || ((nlevels(value) > 1 || is.logical(value)) && !anyNA(value))
  }
  coded <- Filter(has_levels, variables[!vapply(variables, is.double, NA)])
  is_needed <- any(vapply(coded, is_packed, NA))
  if (!is_needed && !is_worth_coding(sum(variable_widths(coded)), size)) {
    return(design_columns(terms, variables, size, contrasts))
  }
  # One row shows the names, the order and the contrasts.
  first <- lapply(variables, function(value) if (is_packed(value)) 0 else take(value, 1L))
  design <- design_columns(terms, first, 1L, contrasts)
  labels <- attr(terms, "term.labels")
  check_design_size(tabulate(design$assign, length(labels)), labels, size)
  mains <- main_effects(terms)
  is_plain <- function(name) {
    is_packed(coded[[name]]) || identical(design$contrasts[[name]], "contr.treatment")
  }
  mains <- Filter(is_plain, mains[mains %in% names(coded)])
  others <- some_terms(terms, !labels %in% names(mains))
  rest <- design_columns(
    others, variables, size, design$contrasts[!names(design$contrasts) %in% mains]
  )
  for (label in names(mains)) {
    design$columns[design$assign == match(label, labels)] <- level_bits(coded[[mains[[label]]]])
  }
  design$columns[!design$assign %in% match(names(mains), labels)] <- rest$columns
  design
}

# A formula made anew could order the variables of an interaction, and so its columns, another way.
some_terms <- function(terms, kept) {
  structure(
    terms, factors = if (any(kept)) attr(terms, "factors")[, kept, drop = FALSE] else integer(),
    term.labels = attr(terms, "term.labels")[kept], order = attr(terms, "order")[kept]
  )
}

# For each level but the first.
level_bits <- function(value) {
  if (is.factor(value)) {
    return(indicator_columns(value, "", packs = TRUE)[-1])
  }
  list(if (is.logical(value)) as_bits(value) else value)
}

# The Cox model sorts and centres its columns, and so needs them as numbers.
is_packable <- function(family) {
  family$kernel != "cox"
}

model_columns <- function(family, ...) {
  if (is_packable(family)) packed_design(...) else design_columns(...)
}
