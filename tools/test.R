# Runs the R tests on the installed package, in two processes. The argument picks files by name.

Sys.setenv(TESTTHAT_PARALLEL = Sys.getenv("TESTTHAT_PARALLEL", "true"))
options(testthat.summary.max_reports = 100)
results <- testthat::test_dir(
  "tests/testthat", filter = if (length(commandArgs(TRUE))) commandArgs(TRUE)[1],
  package = "postmatch", load_package = "installed", reporter = "summary", stop_on_failure = FALSE
)
results <- as.data.frame(results)
failed <- sum(results$failed, results$error, results$warning)
cat(sprintf(
  "%d passed, %d failed, %d skipped\n", sum(results$passed), failed, sum(results$skipped)
))
quit(status = failed > 0)
