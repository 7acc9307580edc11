# Values so far from the rest of their column that they would decide what is estimated from it.

# For each of the `columns` that has such values, by name: their `rows`, and the `usual` range.
extreme_values <- function(columns) {
  columns <- Filter(is.double, columns)
  ranges <- call_rust(rust_usual_ranges, list(columns = columns), sum(lengths(columns)) / 20)
  found <- !vapply(ranges, is.null, NA)
  Map(
    function(values, usual) {
      rows <- which(values < usual[1] | values > usual[2])
      list(rows = rows, values = values[rows], usual = usual)
    },
    columns[found], ranges[found]
  )
}

extreme_rows <- function(extremes) {
  unique(unlist(lapply(extremes, `[[`, "rows"), use.names = FALSE))
}

# `consequence` says what becomes of them. `places` are the rows of the data that the columns hold.
extreme_values_note <- function(extremes, consequence, places = NULL) {
  if (length(extremes) == 0) {
    return(NULL)
  }
  first <- extremes[[1]]
  note <- paste0(
    code(names(extremes)[1]), " is ", enumerate(signif(unique(first$values), 12), last = "or"),
    " in ", which_rows(places[first$rows] %||% first$rows), ", and otherwise lies between ",
    enumerate(signif(first$usual, 3)), ". ",
    if (length(extremes) > 1) {
      paste0("There are such values in ", code(names(extremes)[-1]), " too. ")
    },
    consequence
  )
  warn(
    "extreme_values", note, " If such a value is a code for missing, make it NA. If it is real, ",
    "consider a logarithm."
  )
  note
}
