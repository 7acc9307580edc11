# Runs a saved matching task once with the package from another library.
#   Rscript release.R LIBRARY TASK     prints the version, the seconds and the total distance

library(postmatch, lib.loc = commandArgs(TRUE)[1])

task <- readRDS(commandArgs(TRUE)[2])
seconds <- system.time(matching <- suppressMessages(suppressWarnings(task())))[["elapsed"]]
writeLines(c(getNamespaceVersion("postmatch"), seconds, sprintf("%.17g", matching$total_distance)))
