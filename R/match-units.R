# The treatment and the covariates of a matching, and the object that holds it.

formula_data <- function(formula) {
  names <- if (inherits(formula, "formula")) all.vars(formula)
  treatment <- if (length(names)) get0(names[1], environment(formula))
  if (!is.atomic(treatment) || length(treatment) == 0) {
    abort("bad_argument", "The argument `data` is needed, and has no default.")
  }
  size <- c(NA, -length(treatment))
  columns <- gather_columns(
    names, structure(list(), class = "data.frame", row.names = size), environment(formula)
  )
  structure(columns, class = "data.frame", row.names = size)
}

# The treatment and the covariates of `formula`. `evaluate_together()` describes the rest. With
# `packs`, indicators may come as bits.
read_units <- function(formula, data, selections = list(), more = NULL, as_labels = FALSE,
                       packs = FALSE) {
  terms <- formula_terms(formula, data)
  if (!is.null(attr(terms, "offset"))) {
    abort(
      "bad_formula",
      "A matching formula cannot have an offset. Make it a covariate, or leave it out."
    )
  }
  packed <- if (packs) packed_indicators(terms, data)
  others <- if (length(packed)) without_variables(terms, names(packed)) else terms
  columns <- source_columns(others, data)
  variables <- evaluate_together(others, columns, data, selections, more)
  treatment <- read_treatment(
    variables[[1]], names(variables)[1], attr(columns[[names(variables)[1]]], "labels")
  )
  covariates <- as_predictors(variables[-1], as_labels = as_labels)
  for (name in names(covariates)[names(covariates) %in% names(columns)]) {
    if (is.double(covariates[[name]])) {
      warn_if_identifier(covariates[[name]], name)
    }
  }
  note_labelled_codes(columns[names(columns) %in% names(covariates)])
  list(
    data = data,
    terms = terms,
    treat = treatment$treat,
    covariates = c(covariates, packed)[variable_names(terms)[-1]],
    treatment = list(name = names(variables)[1], levels = treatment$levels)
  )
}

# Reading wide data takes longer, and more memory, than they can spare for a refusal. So this counts
# the columns that are sure to be dense, from their first rows. The exact check comes later.
check_room_for_covariates <- function(formula, data, metric) {
  has_design <- isTRUE(metric$distance %in% c("glm", names(covariate_distances)))
  if (!has_design || (length(data) + 1) * as.double(nrow(data)) <= limits$values) {
    return(invisible())
  }
  is_dense <- function(column) {
    !metric$has_score || (is.numeric(column) && !all(utils::head(column, 1000) %in% c(0, 1, NA)))
  }
  names <- intersect(main_effects(formula_terms(formula, data)), names(data))
  names <- names(Filter(is_dense, .subset(data, names)))
  check_design_size(
    rep(1, length(names)), names, nrow(data),
    if (!metric$has_score) ", or match on a score, where codes of 0 and 1 and factors do not count"
  )
}

# The covariates of units or of a matching, with none packed.
covariate_values <- function(units, names = TRUE) {
  values <- sized(units$covariates[names], length(units$treat))
  for (name in names(Filter(is_packed, values))) {
    as_given <- if (is.logical(units$data[[name]])) as.logical else identity
    values[[name]] <- as_given(unpacked(values[[name]]))
  }
  values
}

new_matching <- function(found, units, plan, geometry, score) {
  sample <- found$sample
  kind <- set_kind(list(plan = plan, sample = sample))
  subclass <- if (kind != "shared" && plan$method != "none") set_factor(sample)
  covariates <- c(units$covariates, geometry$variables)
  new_object(
    list(
      treat = units$treat, weights = sample$weights, distance = score$values, subclass = subclass,
      discarded = plan$discarded, estimand = plan$estimand, total_distance = found$total_distance,
      tied = found$tied, data = units$data, terms = units$terms, treatment = units$treatment,
      covariates = covariates[!duplicated(names(covariates))], sample = sample, plan = plan,
      space = geometry$space, design = geometry$design, score_model = score$model,
      notes = c(score$notes, geometry$notes), s.weights = plan$s_weights, unit_ids = units$ids
    ),
    "postmatch_matching"
  )
}

set_factor <- function(sample) {
  codes <- sample$stratum_of %||% sample$set_of
  structure(codes, levels = as.character(seq_len(set_count(sample))), class = "factor")
}
