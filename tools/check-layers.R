# Fails if a file under R/ has no layer's prefix, or uses a name that a later layer defines.

layers <- c("base", "input", "match", "vcov", "fit", "report", "with")
files <- dir("R", "[.]R$", full.names = TRUE)
depths <- match(sub("-.*", "", basename(files)), layers)

is_assignment <- function(code) is.call(code) && identical(code[[1]], quote(`<-`))
definitions <- lapply(files, function(file) {
  env <- new.env()
  for (statement in Filter(is_assignment, as.list(parse(file)))) {
    assign(as.character(statement[[2]]), statement[[3]], env)
  }
  as.list(env, all.names = TRUE)
})
homes <- setNames(rep(seq_along(files), lengths(definitions)), unlist(lapply(definitions, names)))

faults <- sprintf("%s has no layer", files[is.na(depths)])
for (place in which(!is.na(depths))) {
  for (name in names(definitions[[place]])) {
    used <- codetools::findGlobals(as.function(unname(definitions[[place]][name])))
    later <- intersect(used, names(which(setNames(depths[homes], names(homes)) > depths[place])))
    faults <- c(
      faults, sprintf("%s: %s uses %s of %s", files[place], name, later, files[homes[later]])
    )
  }
}
writeLines(c(faults, paste(length(faults), "calls against the layers")))
quit(status = length(faults) > 0)
