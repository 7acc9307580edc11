# Runs the saved task named on the command line, and prints its memory for `peak_memory()`.

library(postmatch)

megabytes <- function(field) {
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.double(gsub("[^0-9]", "", line)) / 1024
}

task <- readRDS(commandArgs(TRUE))
invisible(gc())
# This resets the kernel's record of the peak.
cat("5", file = "/proc/self/clear_refs")
before <- megabytes("VmRSS")
result <- suppressWarnings(task())
writeLines(format(megabytes("VmHWM") - c(before, 0)))
