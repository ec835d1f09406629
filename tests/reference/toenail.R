# Prints the HSAUR3/toenail entry of lme4.json: Rscript tests/reference/toenail.R
library(lme4)
data(toenail, package = "HSAUR3")
model <- "outcome ~ treatment * time + (1 | patientID)"

describe <- function(nodes) {
  fit <- glmer(as.formula(model), toenail, binomial, nAGQ = nodes)
  entry <- list(
    how = paste("glmer, nAGQ =", nodes),
    fixed = as.list(fixef(fit)),
    se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    random_cov = lapply(VarCorr(fit), function(cov) matrix(cov, nrow(cov))),
    dispersion = 1
  )
  c(entry, loglik = as.numeric(logLik(fit)))
}

entry <- list(
  data = "HSAUR3/toenail", formula = model, family = "binomial",
  laplace = describe(1), ml = describe(25), rows = nrow(toenail)
)
cat(jsonlite::toJSON(entry, auto_unbox = TRUE, digits = I(9)), "\n")
