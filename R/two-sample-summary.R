# What a two-sample regression reports.

two_sample_variance <- function(fit, settings) {
  type <- if (settings$method == "ols" && settings$variance == "reuse") {
    "dispersion"
  } else {
    settings$variance
  }
  covariance <- if (type == "dispersion") fit$dispersion else fit$covariance
  check_finite_variance(covariance)
  if (any(diag(covariance) < 0)) {
    abort(
      "invalid_variance",
      "The variance \"", type, "\" is negative for some coefficient, as happens in small samples ",
      "or when the noise share (", signif(fit$noise_share, 3),
      ") is near 1. Try another `vcov`, or a larger `k`."
    )
  }
  label <- switch(
    type,
    reuse = "\"reuse\", which counts shared donors (this package's correction of the paper's VI)",
    reuse_robust = "\"reuse_robust\", for shared donors and unequal noise (this package's own)",
    dispersion = "the paper's measure of dispersion; not for inference, as MSOLS is inconsistent",
    white = "HC0; not for inference, as MSOLS is inconsistent",
    paste0("the paper's ", type, ", which is often too small when donors are shared")
  )
  list(covariance = covariance, df = Inf, label = label, settings = list(type = type))
}

describe_two_sample <- function(result) {
  settings <- result$settings
  estimators <- c(ols = "MSOLS", msii = "MSII", fm = paste("MSII-FM of degree", settings$degree))
  beside <- cbind(result$coefficients, MSOLS = result$msols, `MSOLS dispersion` = result$dispersion)
  colnames(beside)[1] <- "Corrected"
  list(
    lines = c(
      Estimand = paste(
        "regression coefficients, with", enumerate(rownames(result$noise)),
        "imputed from the donors"
      ),
      Estimator = paste0(estimators[[settings$method]], if (settings$donor_shared) ", variant B"),
      Matching = paste0(
        counted(settings$k, "donor"), " each, by ", covariate_distances[[settings$distance]],
        " on ", enumerate(result$by, most = 12)
      ),
      Sample = paste0(
        counted(result$nobs, "recipient"), " and ",
        counted(result$donors, if (settings$ties == "average") "averaged donor" else "donor"),
        "; the most used donor serves ", thousands(result$most_uses)
      ),
      `Noise share` = paste(
        signif(result$noise_share, 3), "(the corrected moment matrix is positive definite below 1)"
      ),
      `Std. errors` = result$variance$label
    ),
    tables = if (settings$method != "ols") {
      list(`MSOLS is not for inference` = beside)
    },
    notes = result$notes
  )
}
