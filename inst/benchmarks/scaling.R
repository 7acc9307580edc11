# How time and memory change with the rows and the threads.

scaled_tasks <- list(
  "greedy, Mahalanobis" = matching_task,
  "optimal, Mahalanobis" = function(data) matching_task(data, "optimal"),
  "full, Mahalanobis" = function(data) matching_task(data, "full"),
  "score, greedy, lm" = regression_task,
  "with replacement, ai_se()" = ai_task
)

# Each value, with its ratio to the one before in brackets.
with_growth <- function(values) {
  growth <- c("", paste0(" (x", sprintf("%.1f", values[-1] / values[-length(values)]), ")"))
  paste0(vapply(values, digits3, ""), growth, collapse = ", ")
}

growth_row <- function(name, kind, sizes) {
  results <- vapply(
    sizes,
    function(rows) {
      task <- scaled_tasks[[name]](workload(rows, kind))
      c(timed(task)$seconds, peak_memory(task)[["added"]])
    },
    numeric(2)
  )
  c(
    job = name,
    workload = kind,
    rows = toString(sub("\\+0", "", format(sizes, scientific = TRUE))),
    seconds = with_growth(results[1, ]),
    `MB added` = with_growth(results[2, ])
  )
}

growth_rows <- function() {
  cases <- expand.grid(
    name = names(scaled_tasks),
    kind = c("usual", "discrete"),
    stringsAsFactors = FALSE
  )
  Map(growth_row, cases$name, cases$kind, list(c(1e5, 1e6, 1e7)))
}

tight_rows <- function() {
  list(growth_row("optimal, Mahalanobis", "tight", c(1e4, 1e5, 1e6)))
}

thread_rows <- function() {
  fit <- regression_task(workload(1e6))()
  tasks <- list(
    "greedy, Mahalanobis, 1e6" = matching_task(workload(1e6)),
    "greedy, Mahalanobis, d = 20, 1e5" = matching_task(workload(1e5, width = 20)),
    "with replacement, ai_se(), 1e6" = ai_task(workload(1e6)),
    "matched bootstrap, 999 draws, 1e6" = function() vcov_matched(fit, "bootstrap")
  )
  Map(
    function(task, name) {
      seconds <- vapply(
        1:2,
        function(threads) {
          old <- options(postmatch.threads = threads)
          on.exit(options(old))
          timed(task)$seconds
        },
        0
      )
      c(
        job = name,
        `1 thread, s` = digits3(seconds[1]),
        `2 threads, s` = digits3(seconds[2]),
        ratio = digits3(seconds[1] / seconds[2])
      )
    },
    tasks, names(tasks)
  )
}

small_rows <- function() {
  data <- workload(250)
  covariates <- on_covariates(data)
  calls <- list(
    "lm() and summary()" = function() summary(lm(full_model, data)),
    "score matching, fit and summary" = function() {
      summary(postmatch_lm(full_model, matchit_style(covariates, data)))
    },
    "Mahalanobis matching, fit and summary" = function() {
      summary(postmatch_lm(full_model, matchit_style(covariates, data, distance = "mahalanobis")))
    }
  )
  each <- vapply(
    calls,
    function(call) {
      timed(function() {
        for (run in 1:500) {
          call()
        }
      })$seconds /
        500
    },
    0
  )
  Map(
    function(name, seconds) {
      c(
        `250 rows` = name,
        milliseconds = digits3(1000 * seconds),
        ratio = digits3(seconds / each[[1]])
      )
    },
    names(calls), each
  )
}
