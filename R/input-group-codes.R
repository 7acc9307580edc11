# Groups of rows, from the variables of `exact`, `cluster` or `by`.

# A code from 1 for each combination of values, in sorted order.
group_codes <- function(variables) {
  codes <- 1
  for (value in unlist(lapply(variables, split_columns), recursive = FALSE)) {
    value <- if (is.factor(value)) as.integer(value) else value
    distinct <- sort(unique(value))
    codes <- (codes - 1) * length(distinct) + match(value, distinct)
    if (max(codes) > length(distinct)) {
      codes <- match(codes, sort(unique(codes)))
    }
  }
  as.integer(codes)
}

# "a = 1, b = x": the values of `variables` in each of `rows`.
group_labels <- function(variables, rows) {
  values <- Map(
    function(value, name) {
      paste(name, "=", do.call(paste, split_columns(value)))
    },
    take_rows(variables, rows), names(variables)
  )
  do.call(paste, c(unname(values), sep = ", "))
}
