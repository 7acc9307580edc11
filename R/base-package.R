#' postmatch: fast matching, with standard errors that are valid after it
#'
#' Match with [matchit_style()], or bring a matching with [as_matching()]. Check it with
#' [balance()]. Then fit a regression with [postmatch_lm()] or [postmatch_glm()], or estimate an
#' average effect with [ai_se()]. [postmatch_cox()] and [matched_survival()] are for times to an
#' event, [table_one()] for the baseline table, and [hidden_bias()] for what was not measured.
#' [hp_msii()] is for a regressor that only a second sample has.
#'
#' @section Options:
#' `options(postmatch.threads = )` sets the number of threads. The default is every core, and at
#' most two under `R CMD check`. No result depends on it.
#'
#' `options(postmatch.progress = )` says whether work that takes over two seconds shows a progress
#' bar. By default it does so in an interactive session.
#'
#' @section Conditions:
#' Errors, warnings and messages have the class `postmatch_error`, `postmatch_warning` or
#' `postmatch_message`, and before it a class for their kind, such as `postmatch_missing_values`,
#' `postmatch_separation`, `postmatch_invalid_variance` or `postmatch_estimand_changed`.
#'
#' @section Limits:
#' A request beyond these is refused before anything is allocated for it.
#'
#' | what | at most |
#' |---|---|
#' | columns in a design matrix | 1,000 |
#' | levels of a score's largest factor, which need not count among those | 10,000 |
#' | values in a design matrix, or in a matrix of draws | 250 million |
#' | pairs listed by [matched_pairs()], or asked for through `ratio` | 50 million |
#' | bootstrap or tie-break draws | 1 million |
#' | coefficients under CR2 | 150 |
#'
#' In a large score, factors and columns of 0 and 1 that are in no interaction are kept coded, and
#' do not count among the values. In a distance on covariates they do count. So they do in a
#' regression, which stores them as bits but needs a number for each row and coefficient.
#'
#' @section Saved objects:
#' Every result is a plain list with a `format_version`, and can be saved with [saveRDS()] or sent
#' to another R process. Later versions of the package will open it. Fields that the help pages do
#' not describe are internal.
#'
#' @useDynLib postmatch, .registration = TRUE
#' @importFrom stats coef confint nobs vcov
#' @keywords internal
"_PACKAGE"

#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment
