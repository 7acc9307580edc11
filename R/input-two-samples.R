# The columns of a two-sample regression, and which sample each comes from.

two_sample_design <- function(formula, data, donor, by, impute) {
  terms <- formula_terms(formula, data)
  by <- selection_terms(by, data, "by")
  matched_on <- Filter(
    function(name) name %in% c(names(data), names(donor)) || !exists(name, environment(by)),
    all.vars(by)
  )
  check_present(matched_on, data, "by", "`data`")
  check_present(matched_on, donor, "by", "`donor`")
  roles <- term_roles(
    terms, imputed_names(terms, data, donor, impute, matched_on), matched_on, names(data)
  )
  own <- kept_terms(terms, roles != "imputed")
  imputed <- kept_terms(terms, roles == "imputed", has_outcome = FALSE)
  for (name in intersect(matched_on, names(data))) {
    donor[[name]] <- stored_like(donor[[name]], data[[name]], name)
  }

  recipients <- complete_rows(list(model = own, by = by), data, "`data`")
  attr(by, "predvars") <- attr(recipients$by, "predvars")
  donors <- complete_rows(list(model = imputed, by = by), donor, "`donor`")
  rare <- rare_categories(recipients, donors)
  if (!is.null(rare)) {
    recipients <- complete_rows(list(model = own, by = by), data, "`data`", rare$recipients)
    donors <- complete_rows(list(model = imputed, by = by), donor, "`donor`", rare$donors)
  }
  matching <- shared_columns(by, recipients, donors)
  regression <- regression_columns(terms, roles, own, imputed, recipients, donors)
  list(
    input = c(regression$input, matching), names = regression$names, imputed = regression$imputed,
    by = names(recipients$by), dropped = c(data = recipients$dropped, donor = donors$dropped),
    notes = c(incomplete_note(recipients, "`data`"), incomplete_note(donors, "`donor`"), rare$note)
  )
}

imputed_names <- function(terms, data, donor, impute, matched_on) {
  regressors <- all.vars(terms[[3]])
  check_present(
    Filter(function(name) !exists(name, environment(terms)), all.vars(terms)), c(data, donor),
    "formula", "either sample"
  )
  check_present(
    intersect(all.vars(terms[[2]]), names(donor)), data, "formula",
    "`data`, which must have the outcome"
  )
  names <- setdiff(intersect(regressors, names(donor)), names(data))
  if (!is.null(impute)) {
    chosen <- all.vars(selection_terms(impute, donor, "impute"))
    check_present(chosen, donor, "impute", "`donor`")
    check_present(setdiff(names, chosen), data, "formula", "`data` or `impute`")
    misfits <- union(setdiff(chosen, regressors), intersect(chosen, matched_on))
    if (length(misfits)) {
      abort(
        "bad_argument",
        "`impute` names ", code(misfits), ", but it takes regressors of `formula` that are not in ",
        "`by`."
      )
    }
    names <- chosen
  }
  if (length(names) == 0) {
    abort(
      "nothing_to_impute",
      "There is nothing to impute, as `data` has every variable of the formula. Add a regressor ",
      "that only `donor` has, or name one in `impute`."
    )
  }
  names
}

# For each term: "imputed", "shared" if it is a function of the matching variables, or "own".
term_roles <- function(terms, imputed, matched_on, available) {
  inputs <- lapply(term_variables(terms), function(call) {
    intersect(all.vars(call), c(imputed, available))
  })
  if (any(unlist(inputs[attr(terms, "offset")]) %in% imputed)) {
    abort("bad_formula", "An offset cannot be imputed. Make it a regressor.")
  }
  vapply(
    attr(terms, "term.labels"),
    function(label) {
      used <- unlist(inputs[attr(terms, "factors")[, label] > 0])
      if (any(used %in% imputed) && !all(used %in% imputed)) {
        abort(
          "mixed_term",
          "The term ", code(label), " mixes the imputed ", code(intersect(used, imputed)), " with ",
          code(setdiff(used, imputed)), " from `data`, and the correction does not cover that. ",
          "Leave it out."
        )
      }
      if (any(used %in% imputed)) {
        "imputed"
      } else if (length(used) && all(used %in% matched_on)) {
        "shared"
      } else {
        "own"
      }
    },
    ""
  )
}

# The variables of each of `terms` in the rows of `data` that have them all, less those `left_out`.
complete_rows <- function(terms, data, sample, left_out = NULL) {
  columns <- lapply(terms, source_columns, data, TRUE)
  variables <- Map(evaluate_variables, terms, columns, nrow(data))
  incomplete <- union(left_out, incomplete_rows(do.call(c, unname(variables))))
  columns <- do.call(c, unname(columns))
  columns <- columns[!duplicated(names(columns))]
  if (length(incomplete) == nrow(data)) {
    abort(
      "missing_values",
      "No row of ", sample, " has all of ", code(names(columns)),
      ". Fill them in, or use fewer variables."
    )
  }
  rows <- if (length(incomplete)) seq_len(nrow(data))[-incomplete] else seq_len(nrow(data))
  c(lapply(variables, take_rows, rows), list(
    columns = take_rows(columns, rows), rows = rows, size = length(rows), of = nrow(data),
    dropped = length(incomplete) - length(left_out)
  ))
}

incomplete_note <- function(rows, sample) {
  if (rows$dropped > 0) {
    note <- paste0(
      "Dropped ", counted(rows$dropped, "incomplete row"), " of ", thousands(rows$of), " from ",
      sample, "."
    )
    inform("dropped_rows", note)
    note
  }
}

# The rows of each sample in a category of `by` that the other lacks. Over a hundredth of a sample
# suggest that the two are coded differently, and then `shared_columns()` refuses them.
rare_categories <- function(recipients, donors) {
  names <- names(which(
    vapply(recipients$by, variable_type, "") == "categorical" &
      vapply(donors$by, variable_type, "") == "categorical"
  ))
  unshared <- function(own, other) {
    lapply(stats::setNames(nm = names), function(name) {
      own$rows[!own$by[[name]] %in% other$by[[name]]]
    })
  }
  found <- list(recipients = unshared(recipients, donors), donors = unshared(donors, recipients))
  rare <- lapply(found, function(rows) sort(unique(unlist(rows, use.names = FALSE))))
  counts <- lengths(rare)
  if (sum(counts) == 0 || any(counts > pmax(1, c(recipients$size, donors$size) / 100))) {
    return(NULL)
  }
  places <- paste(vapply(rare, which_rows, ""), "of", c("`data`", "`donor`"))[counts > 0]
  rare$note <- paste0(
    "Left out ", enumerate(places), ", whose category of ",
    code(names[lengths(found$recipients) + lengths(found$donors) > 0], last = "or"),
    " the other sample lacks."
  )
  warn("sample_mismatch", rare$note, " Merge it with another to keep them.")
  rare
}

# The matching variables' columns in both samples, coded alike.
shared_columns <- function(by, recipients, donors) {
  for (name in names(recipients$by)) {
    types <- c(variable_type(recipients$by[[name]]), variable_type(donors$by[[name]]))
    if (types[1] != types[2]) {
      abort(
        "sample_mismatch",
        code(name), " is ", types[1], " in `data` and ", types[2], " in `donor`. Give it one type."
      )
    }
  }
  own <- as_predictors(recipients$by, by, recipients$rows)
  other <- as_predictors(donors$by, by, donors$rows)
  for (name in names(Filter(is.factor, own))) {
    levels <- list(levels(own[[name]]), levels(other[[name]]))
    if (!setequal(levels[[1]], levels[[2]])) {
      abort(
        "sample_mismatch",
        code(name), " has other levels in `donor` than in `data`: only one of them has ",
        quoted(setdiff(unlist(levels), do.call(intersect, levels))),
        ". Recode it, or drop those rows."
      )
    }
    other[[name]] <- factor(other[[name]], levels[[1]])
  }
  list(
    recipients = covariate_columns(by, own, recipients$size, "treatment")$columns,
    donors = covariate_columns(by, other, donors$size, "treatment")$columns
  )
}

regression_columns <- function(terms, roles, own, imputed, recipients, donors) {
  variables <- recipients$model
  variables[-1] <- as_regressors(variables[-1], own, recipients$rows)
  response <- read_response(variables[[1]], names(variables)[1], least_squares)
  check_response(response, names(variables)[1], least_squares, recipients$rows)
  design <- design_columns(own, variables, recipients$size)
  from_donors <- covariate_columns(
    imputed, as_regressors(donors$model, imputed, donors$rows), donors$size, NULL
  )
  if (attr(terms, "intercept") == 0 && any(from_donors$factor_count > 0)) {
    abort("bad_formula", "A formula with an imputed factor needs its intercept. Put it back.")
  }
  term_of <- c(
    c(0, which(roles != "imputed"))[design$assign + 1],
    which(roles == "imputed")[from_donors$assign]
  )
  places <- order(order(term_of))
  is_own <- seq_along(term_of) <= length(design$columns)
  shared <- which(is_own & c("own", roles)[term_of + 1] == "shared")
  if (recipients$size <= length(term_of)) {
    abort(
      "too_few_rows",
      "`data` has ", counted(recipients$size, "complete row"), " for ", length(term_of),
      " coefficients. Use fewer regressors."
    )
  }
  offset <- total_offset(own, variables)
  list(
    names = c(names(design$columns), names(from_donors$columns))[order(term_of)],
    imputed = names(from_donors$columns),
    input = list(
      response = if (is.null(offset)) response$values else response$values - offset,
      recipient_design = design$columns,
      recipient_places = places[is_own],
      donor_design = c(
        if (length(shared)) shared_among_donors(own, variables, design, recipients, donors)[shared],
        from_donors$columns
      ),
      donor_places = c(places[shared], places[!is_own])
    )
  )
}

# The recipients' design among the donors. Only its shared columns mean anything: the variables
# that donors lack are filled from the first recipient.
shared_among_donors <- function(own, variables, design, recipients, donors) {
  recipe <- design_recipe(own, variables, design)
  terms <- stats::delete.response(recipe$terms)
  columns <- take_rows(
    recipients$columns[intersect(
      all.vars(terms), setdiff(names(recipients$columns), names(donors$columns))
    )],
    rep(1L, donors$size)
  )
  variables <- recipe_variables(recipe, c(columns, donors$columns), donors$size, terms)
  check_complete(
    variables, "The donors must have the same values there as the recipients.", donors$rows
  )
  Map(
    check_magnitude, Filter(is.double, variables), names(Filter(is.double, variables)),
    list(donors$rows)
  )
  design_columns(terms, variables, donors$size, recipe$contrasts)$columns
}
