# Prints the name, version, licence and authors of each crate in the given vendor folder.

credit <- function(folder) {
  manifest <- paste(readLines(file.path(folder, "Cargo.toml"), encoding = "UTF-8"), collapse = "\n")
  field <- function(name) {
    pattern <- paste0("\n", name, " = (\\[[^]]*\\]|\"[^\"]*\")")
    value <- regmatches(manifest, regexec(pattern, manifest))[[1]][2]
    strings <- regmatches(value, gregexpr("\"[^\"]*\"", value))[[1]]
    trimws(gsub("\"|<[^>]*>", "", strings))
  }
  authors <- field("authors")
  authors <- if (length(authors)) toString(authors) else paste("the", field("name"), "developers")
  sprintf("%s %s (%s): %s", field("name"), field("version"), field("license"), authors)
}

writeLines(c("", vapply(list.dirs(commandArgs(TRUE), recursive = FALSE), credit, "")))
