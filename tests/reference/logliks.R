# Prints the log-likelihoods of lme4.json's `reml` fits and of its fits by quadrature, which glmer leaves short of a
# constant. Its argument is a folder with a CSV file for each data set, named like lme4-cbpp.csv.
library(lme4)
for (entry in jsonlite::fromJSON("lme4.json", simplifyVector = FALSE)) {
  if (is.null(entry$reml) && is.null(entry$ml)) next
  table <- read.csv(file.path(commandArgs(TRUE), paste0(sub("/", "-", entry$data), ".csv")), stringsAsFactors = TRUE)
  if (entry$family == "gaussian") {
    value <- logLik(lmer(as.formula(entry$formula), table))
  } else {
    fit <- glmer(as.formula(entry$formula), table, entry$family, nAGQ = 25)
    # With several nodes, glmer measures from the saturated model.
    y <- getME(fit, "y")
    n <- weights(fit)
    value <- logLik(fit) + sum(if (entry$family == "poisson") dpois(y, y, TRUE) else dbinom(round(n * y), n, y, TRUE))
  }
  cat(entry$data, if (entry$family == "gaussian") "reml" else "ml", format(as.numeric(value), digits = 10), "\n")
}
