# Run by `configure`: stops the install, with what to do, unless Rust is there and new enough.

requirements <- read.dcf("DESCRIPTION", "SystemRequirements")
oldest <- sub(".*rustc \\(>= ([0-9.]+)\\).*", "\\1", requirements)

give_up <- function(problem) {
  message(
    "\npostmatch is partly written in Rust, and ", problem, ".\nInstall Rust ", oldest,
    " or newer with rustup (https://rustup.rs), or run `rustup update`\nif you have it. Then ",
    "install postmatch again.\n"
  )
  quit(status = 1)
}

for (tool in c("cargo", "rustc")) {
  places <- Sys.which(c(tool, file.path(Sys.getenv("HOME"), ".cargo", "bin", tool)))
  if (!any(nzchar(places))) {
    give_up(paste(tool, "was not found"))
  }
  report <- suppressWarnings(system2(places[nzchar(places)][1], "--version", stdout = TRUE))[1]
  version <- numeric_version(sub("^[a-z]+ ([0-9.]+).*", "\\1", report), strict = FALSE)
  if (is.na(version)) {
    give_up(paste(tool, "does not run"))
  }
  if (version < oldest) {
    give_up(paste(report, "is too old"))
  }
  message("Using ", report)
}
