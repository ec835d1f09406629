# An R peer on one workload: Rscript peers.R PACKAGE FOLDER. It speaks as worker.py does.
peer <- commandArgs(TRUE)[1]
folder <- commandArgs(TRUE)[2]
suppressMessages(library(peer, character.only = TRUE))
about <- jsonlite::fromJSON(file.path(folder, "description.json"))
model <- as.formula(about$formula)

read_array <- function(name, type, ...) {
  shape <- c(..., about$replicates)
  array(readBin(file.path(folder, name), type, prod(shape)), shape)
}

read_frames <- function() {
  x <- read_array("x", "double", about$p, about$rows)
  y <- read_array("y", "double", about$rows)
  groups <- read_array("groups", "integer", about$rows, length(about$groups))
  lapply(seq_len(about$replicates), function(r) {
    frame <- data.frame(y = y[, r])
    for (j in seq_len(about$p - 1)) frame[[paste0("x", j)]] <- x[j + 1, , r]
    for (level in seq_along(about$groups)) frame[[paste0("g", level - 1)]] <- factor(groups[, level, r])
    frame
  })
}

fit_ordinal <- function(frame) {
  frame$y <- ordered(frame$y)
  fit <- clmm(model, data = frame)
  errors <- tryCatch(sqrt(diag(vcov(fit)))[names(fit$beta)], error = function(failure) NaN * fit$beta)
  list(fixed = unname(fit$beta), se = unname(errors), converged = fit$optRes$convergence == 0)
}

fit_counts <- function(frame) {
  fit <- glmmTMB(model, frame, family = nbinom2)
  list(fixed = unname(fixef(fit)$cond), se = unname(sqrt(diag(vcov(fit)$cond))), converged = fit$fit$convergence == 0)
}

fit_one <- function(frame) {
  if (peer == "glmmTMB") return(fit_counts(frame))
  if (peer == "ordinal") return(fit_ordinal(frame))
  fit <- if (peer == "mbest") {
    mbest::mhglm(model, data = frame, family = about$family)
  } else if (about$family == "gaussian") {
    lmer(model, frame, REML = FALSE, control = lmerControl(calc.derivs = FALSE))
  } else {
    control <- glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
    glmer(model, frame, about$family, nAGQ = 0, control = control)
  }
  list(
    fixed = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    converged = peer == "mbest" || fit@optinfo$conv$opt == 0
  )
}

answer <- function(message) {
  cat("\n@", jsonlite::toJSON(message, auto_unbox = TRUE, digits = NA), "\n", sep = "")
  flush(stdout())
}

frames <- read_frames()
requests <- file("stdin", "r")
answer(setNames(list(), character()))
while (length(readLines(requests, 1)) > 0) {
  start <- Sys.time()
  fits <- lapply(frames, fit_one)
  answer(list(
    seconds = as.numeric(Sys.time() - start, units = "secs"), fixed = fits[[1]]$fixed, se = fits[[1]]$se,
    converged = mean(sapply(fits, `[[`, "converged"))
  ))
}
