# Writes peers.json: Rscript peers.R. The data are drawn here, and stored with the fits.
suppressMessages({library(brglm2); library(glmmTMB); library(lme4); library(MASS)})
set.seed(1)

draw <- function(family, eta, trials) {
  mu <- family$linkinv(eta)
  n <- length(mu)
  switch(family$family,
    binomial = rbinom(n, trials, mu) / trials,
    poisson = rpois(n, mu),
    gaussian = rnorm(n, mu, 1 / sqrt(trials)),
    mu * rgamma(n, 15 * trials, 15 * trials)
  )
}

firth <- function(family, name) {
  n <- 45
  d <- data.frame(g = rep(0:2, c(10, 14, 21)), a = round(runif(n, -1, 1), 2), b = seq_len(n) %% 2,
                  w = sample(1:3, n, TRUE), o = round(runif(n, 0, 0.2), 2))
  centre <- if (grepl("inverse|mu", family$link)) 2 else 0.2
  d$y <- signif(draw(family, centre + 0.5 * d$a - 0.4 * d$b + d$o, d$w), 12)
  if (name == "binomial") d$y[d$g == 0] <- as.numeric(d$a[d$g == 0] > 0)  # separated
  fits <- lapply(split(d, d$g), function(part) {
    fit <- glm(y ~ a + b, family, part, weights = w, offset = o, method = "brglmFit", type = "AS_mean",
               epsilon = 1e-10, maxit = 1000, slowit = 0.2, start = if (name == "binomial") c(0, 0, 0) else coef(glm(y ~ a + b, family, part, weights = w, offset = o)))
    if (!fit$converged) stop(name, " ", family$link, " did not converge")
    list(coefficients = unname(coef(fit)), information = unname(solve(summary(fit)$cov.unscaled)))
  })
  list(family = name, link = sub("1/mu^2", "inverse_squared", family$link, fixed = TRUE), data = d, fits = unname(fits))
}
firths <- c(
  lapply(c("logit", "probit", "cloglog"), function(link) firth(binomial(link), "binomial")),
  list(firth(poisson(), "poisson"), firth(gaussian(), "gaussian")),
  lapply(c("log", "inverse"), function(link) firth(Gamma(link), "gamma")),
  lapply(c("log", "inverse", "1/mu^2"), function(link) firth(inverse.gaussian(link), "inverse_gaussian"))
)

n <- 480
d <- data.frame(g = sample(40, n, TRUE), x = round(runif(n, -1, 1), 2))
eta <- 0.6 + 0.5 * d$x + rnorm(40, 0, 0.6)[d$g]
d$binary <- rbinom(n, 1, plogis(eta - 0.6))
d$count <- rnbinom(n, mu = exp(eta), size = 2)
d$amount <- signif(exp(eta) * rgamma(n, 3, 3), 4)
tmb <- function(formula, data, family, name, link, ...) {
  fit <- glmmTMB(formula, data, family, ...)
  list(formula = deparse1(formula), family = name, link = link, fixed = unname(fixef(fit)$cond),
       se = unname(sqrt(diag(vcov(fit)$cond))), variances = as.list(unlist(VarCorr(fit)$cond)),
       sigma = sigma(fit), loglik = as.numeric(logLik(fit)))
}
laplace <- list(
  tmb(binary ~ x + (1 | g), d, binomial("probit"), "binomial", "probit"),
  tmb(binary ~ x + (1 | g), d, binomial("cloglog"), "binomial", "cloglog"),
  tmb(count ~ x + (1 | g), d, nbinom2, "negative_binomial", "log"),
  tmb(amount ~ x + (1 | g), d, Gamma("log"), "gamma", "log")
)
restricted <- tmb(count ~ x + (1 | g), d, poisson, "poisson", "log", REML = TRUE)
ticks <- tmb(TICKS ~ factor(YEAR) + cHEIGHT + (1 | LOCATION/BROOD), grouseticks, poisson, "poisson", "log")

pql <- function(response, family) {
  fit <- glmmPQL(reformulate("x", response), ~ 1 | g, family, d, niter = 100, verbose = FALSE)
  list(formula = paste(response, "~ x + (1 | g)"), family = paste0("quasi", family), fixed = unname(nlme::fixef(fit)),
       se = unname(sqrt(diag(fit$varFix))), variance = as.numeric(nlme::VarCorr(fit)[1, 1]), dispersion = fit$sigma^2)
}

n <- 36
table <- data.frame(
  y = round(rnorm(n), 2), x = round(runif(n, 1, 5), 2), w = round(rnorm(n), 2), n = sample(5:20, n, TRUE),
  f = sample(c("a", "b", "c"), n, TRUE), h = sample(c("u", "v"), n, TRUE), k = sample(c(2, 10, 33), n, TRUE),
  g = rep(c("p", "q", "r"), 12), s = rep(c("s1", "s2"), each = 18)
)
formulas <- c(
  "y ~ 1 + (1 | g)", "y ~ x + (x | g)", "y ~ 0 + x + (0 + x | g)", "y ~ x - 1 + (x - 1 | g)", "y ~ f + (f | g)",
  "y ~ 0 + f + (0 + f | g)", "y ~ x * f + (1 | g)", "y ~ f * h + (h | g)", "y ~ x + x:f + (1 | g)",
  "y ~ f/x + (1 | g)", "y ~ (x + w + h)^2 + (1 | g)", "y ~ x * w - x:w + (x * w | g)", "y ~ factor(k) + (1 | g)",
  "y ~ x + I(x^2) + (I(x^2) | g)", "y ~ log(x) + sqrt(n) + (log(x) | g)", "y ~ poly(x, 2) + (poly(x, 2) | g)",
  "y ~ scale(x) + (scale(w) | g)", "y ~ x + offset(log(n)) + (1 | g)", "y ~ x + (x + w || g)",
  "y ~ x + (1 | g) + (0 + x | g)", "y ~ x + (1 | g:s)", "y ~ x + (x | g/s)", "y ~ x + (x | g) + (1 | g:s)",
  "y ~ 0 + f:h + (1 | g)", "y ~ splines::bs(x, df = 5) + (1 | g)", "y ~ splines::ns(x, 3) + (1 | g)",
  "y ~ I(x > 3) + (1 | g)", "y ~ relevel(factor(f), 'b') + (1 | g)", "y ~ cut(x, c(0, 2, 4, 6)) + (1 | g)",
  "y ~ poly(x, 2, raw = TRUE):h + (1 | g)"
)
designs <- lapply(formulas, function(text) {
  off <- lmerControl(check.nobs.vs.nRE = "ignore", check.rankX = "ignore", check.scaleX = "ignore")
  parts <- lFormula(as.formula(text), table, control = off)
  z <- t(as.matrix(parts$reTrms$Zt))
  probe <- sin(seq_len(n))
  # Z Z' times a vector is a short fingerprint of Z that does not depend on the order of its columns.
  list(formula = text, x = unname(t(parts$X[, , drop = FALSE])), zz = as.vector(z %*% crossprod(z, probe)),
       parameters = length(parts$reTrms$theta), offset = model.offset(parts$fr))
})

stored <- list(firth = firths, mixed = d, laplace = laplace, restricted = restricted, grouseticks = ticks,
               pql = list(pql("binary", "binomial"), pql("count", "poisson")), table = table, designs = designs)
lines <- sapply(stored, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11), dataframe = "columns", null = "null")
writeLines(c("{", paste0('"', names(stored), '": ', lines, c(rep(",", length(lines) - 1), "")), "}"), "peers.json")
