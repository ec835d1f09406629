# Prints wider.json: Rscript wider.R > wider.json
suppressMessages({library(glmmTMB); library(nlme); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
stopifnot(packageVersion("glmmTMB") >= "1.1.14")  # older versions may model the Gaussian's log variance, not its log sd
set.seed(1)

# A plain data frame whose factors have sorted levels, from "package/Name" or from columns.
table_of <- function(data) {
  if (is.character(data)) data <- getExportedValue(dirname(data), basename(data))
  as.data.frame(lapply(data, function(column) if (is.factor(column)) factor(as.character(column)) else column))
}
object <- function(values) if (length(values)) as.list(values) else setNames(list(), character())

# ---- glmmTMB ----

# The family, and how its linear predictor of dispersion maps to mhglm's: the parameter's name, and a multiplier.
families <- list(
  gaussian = list(gaussian(), "dispersion", 2),
  student_t = list(t_family(), "dispersion", 2),
  gamma = list(Gamma("log"), "dispersion", -1),
  tweedie = list(tweedie(), "dispersion", 1),
  beta = list(beta_family(), "shape", 1),
  beta_binomial = list(betabinomial(), "shape", 1),
  zero_inflated_poisson = list(poisson(), "none", 1),
  zero_inflated_negative_binomial = list(nbinom2(), "shape", 1),
  hurdle_poisson = list(truncated_poisson(), "none", 1),
  hurdle_negative_binomial = list(truncated_nbinom2(), "shape", 1)
)

rename <- function(columns, factors) {
  one <- function(part) {
    factor <- factors[startsWith(part, factors)]
    if (length(factor)) sprintf("%s[T.%s]", factor, substring(part, nchar(factor) + 1)) else sub("(Intercept)", "Intercept", part, fixed = TRUE)
  }
  sapply(strsplit(columns, ":"), function(parts) paste(sapply(parts, one), collapse = ":"))
}

by_tmb <- function(data, formula, family, ..., start = NULL) {
  predictors <- list(...)
  table <- table_of(data)
  factors <- intersect(all.vars(as.formula(paste(c(formula, sub("~", "", predictors)), collapse = "+"))), names(Filter(is.factor, table)))
  spread <- families[[family]][[2]]
  zeros <- grepl("^(zero|hurdle)", family)
  given <- function(name) as.formula(predictors[[name]] %||% "~ 1")
  model <- glmmTMB(as.formula(formula), table, families[[family]][[1]], ziformula = if (zeros) given("zero_probability") else ~0, dispformula = given(spread), start = start)
  stopifnot(model$fit$convergence == 0, model$sdr$pdHess)

  errors <- split(sqrt(diag(model$sdr$cov.fixed)), names(model$sdr$par.fixed))
  fixed <- se <- sd <- correlation <- parameters <- NULL
  for (name in c("mean", if (zeros) "zero_probability", setdiff(spread, "none"))) {
    part <- switch(name, mean = "cond", zero_probability = "zi", "disp")
    times <- if (part == "disp") families[[family]][[3]] else 1
    values <- times * fixef(model)[[part]]
    if (name == "mean" || name %in% names(predictors)) {
      columns <- paste0(if (name != "mean") paste0(name, "."), rename(names(values), factors))
      fixed[columns] <- values
      se[columns] <- abs(times) * errors[[paste0("beta", sub("cond", "", part))]]
      for (block in VarCorr(model)[[part]]) {
        sd <- c(sd, abs(times) * unname(attr(block, "stddev")))
        if (nrow(block) == 2) correlation <- attr(block, "correlation")[2, 1]
      }
    } else {
      parameters[name] <- if (part == "zi") plogis(values) else exp(values)
    }
  }
  if (family == "student_t") parameters["df"] <- family_params(model)
  if (family == "tweedie") parameters["power"] <- family_params(model)
  fit <- list(fixed = object(fixed), se = object(se), sd = I(sd), parameters = object(parameters), loglik = c(logLik(model)))
  fit$correlation <- correlation
  list(data = data, factors = I(factors), formula = formula, family = family, link = families[[family]][[1]]$link, predictors = object(predictors), fit = fit)
}

zinb <- "zero_inflated_negative_binomial"
salamanders <- function(...) by_tmb("glmmTMB/Salamanders", "count ~ mined + (1 | site)", ...)
published <- list(
  salamanders_zinb = salamanders(zinb, zero_probability = "~ mined"),
  salamanders_zinb_shape = by_tmb("glmmTMB/Salamanders", "count ~ spp + mined + (1 | site)", zinb, zero_probability = "~ spp + mined", shape = "~ DOY"),
  salamanders_hurdle_nb = salamanders("hurdle_negative_binomial", zero_probability = "~ mined"),
  salamanders_hurdle_poisson = salamanders("hurdle_poisson", zero_probability = "~ mined"),
  salamanders_zip_random = salamanders("zero_inflated_poisson", zero_probability = "~ mined + (1 | site)"),
  owls = by_tmb("glmmTMB/Owls", "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)", zinb,
                zero_probability = "~ FoodTreatment", shape = "~ FoodTreatment"),
  sleepstudy_dispersion = by_tmb("lme4/sleepstudy", "Reaction ~ Days + (Days | Subject)", "gaussian", dispersion = "~ Days"),
  # From glmmTMB's default start, the dispersion's random effect collapses to zero, 11 below the maximum.
  sleepstudy_random_dispersion = by_tmb("lme4/sleepstudy", "Reaction ~ Days + (1 | Subject)", "gaussian", dispersion = "~ 1 + (1 | Subject)",
                                        start = list(beta = c(250, 10), betadisp = 3.4, theta = 3.6)),
  sleepstudy_t = by_tmb("lme4/sleepstudy", "Reaction ~ Days + (Days | Subject)", "student_t"),
  cbpp = by_tmb("lme4/cbpp", "cbind(incidence, size - incidence) ~ period + (1 | herd)", "beta_binomial"),
  penicillin = by_tmb("lme4/Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian", dispersion = "~ sample")
)

# ---- Made-up data: 30 groups of 10 rows ----

n <- 300
slope <- 0.5
group_sd <- 0.6

# `respond` takes the linear predictor and x, and returns the response's columns.
draw <- function(intercept, respond) {
  g <- rep(1:30, each = 10)
  x <- round(rnorm(n), 3)
  c(lapply(respond(intercept + slope * x + rnorm(30, 0, group_sd)[g], x), signif, 5), list(x = x, g = g))
}
made_up <- function(family, intercept, respond, ...) {
  by_tmb(draw(intercept, function(eta, x) list(y = respond(eta, x))), "y ~ x + (1 | g)", family, ...)
}
draw_gamma <- function(eta, dispersion) rgamma(n, 1 / dispersion, scale = exp(eta) * dispersion)
draw_beta <- function(eta, shape) rbeta(n, plogis(eta) * shape, plogis(-eta) * shape)
draw_tweedie <- function(mu, dispersion, power) {
  jumps <- rpois(n, mu^(2 - power) / (dispersion * (2 - power)))
  rgamma(n, jumps * (2 - power) / (power - 1), scale = dispersion * (power - 1) * mu^(power - 1))
}
draw_inverse_gaussian <- function(mu, dispersion) {
  w <- dispersion * mu * rnorm(n)^2
  root <- mu * (1 + w / 2 - sqrt(w + w^2 / 4))
  ifelse(runif(n) < mu / (mu + root), root, mu^2 / root)
}
draw_trials <- function(eta, x) {
  trials <- sample(3:25, n, TRUE)
  list(y = rbinom(n, trials, draw_beta(eta, 6)), trials = trials)
}

drawn <- list(
  tweedie = made_up("tweedie", 0.5, function(eta, x) draw_tweedie(exp(eta), 1.4, 1.5)),
  beta_binomial = by_tmb(draw(-0.4, draw_trials), "cbind(y, trials - y) ~ x + (1 | g)", "beta_binomial"),
  hurdle_poisson = made_up("hurdle_poisson", 0.8, function(eta, x) rbinom(n, 1, 0.7) * qpois(runif(n, dpois(0, exp(eta))), exp(eta))),
  hurdle_negative_binomial = made_up("hurdle_negative_binomial", 1.2, function(eta, x) {
    rbinom(n, 1, 0.7) * qnbinom(runif(n, dnbinom(0, 2, mu = exp(eta))), 2, mu = exp(eta))
  }),
  student_t = made_up("student_t", 1, function(eta, x) eta + 0.7 * rt(n, 4)),
  gamma_dispersion = made_up("gamma", 0.5, function(eta, x) draw_gamma(eta, exp(-1.2 + 0.5 * x)), dispersion = "~ x"),
  beta_shape = made_up("beta", -0.3, function(eta, x) draw_beta(eta, exp(2.5 - 0.4 * x)), shape = "~ x"),
  zinb_shape = made_up(zinb, 1.7, function(eta, x) rbinom(n, 1, plogis(1 + 0.6 * x)) * rnbinom(n, exp(1 + 0.4 * x), mu = exp(eta)),
                       zero_probability = "~ x", shape = "~ x")
)

# Values beyond the outer cuts are censored there, and two in five of the others are known only to lie between two cuts.
censored <- function(family, link, intercept, parameters, cuts, respond) {
  data <- draw(intercept, function(eta, x) {
    y <- do.call(respond, c(list(eta), parameters))
    bin <- findInterval(y, cuts)
    exact <- bin > 0 & bin < length(cuts) & runif(n) < 0.6
    list(lower = ifelse(exact, y, c(NA, cuts)[bin + 1]), upper = ifelse(exact, y, c(cuts, NA)[bin + 1]))
  })
  truth <- list(fixed = list(Intercept = intercept, x = slope), sd = I(group_sd), parameters = parameters)
  list(data = data, factors = list(), formula = "interval(lower, upper) ~ x + (1 | g)", family = family, link = link, predictors = object(NULL), truth = truth)
}
linear_cuts <- c(-0.2, 0.5, 1, 1.6, 2.3)
positive_cuts <- c(0.5, 1, 1.5, 2.5, 4)
intervals <- list(
  censored_gaussian = censored("gaussian", "identity", 1, list(dispersion = 0.6), linear_cuts, function(eta, dispersion) rnorm(n, eta, sqrt(dispersion))),
  censored_gamma = censored("gamma", "log", 0.5, list(dispersion = 0.35), positive_cuts, draw_gamma),
  censored_student_t = censored("student_t", "identity", 1, list(dispersion = 0.2, df = 3), c(-1, 0, 0.5, 1, 1.5, 2, 3), function(eta, dispersion, df) eta + sqrt(dispersion) * rt(n, df)),
  censored_beta = censored("beta", "logit", -0.3, list(shape = 10), c(0.15, 0.3, 0.45, 0.6, 0.7), draw_beta),
  censored_inverse_gaussian = censored("inverse_gaussian", "log", 0.5, list(dispersion = 0.2), positive_cuts, function(eta, dispersion) draw_inverse_gaussian(exp(eta), dispersion))
)

# ---- nlme ----

by_nlme <- function(data, formula, start, random, group) {
  sum_of <- function(names) as.formula(paste(paste(names, collapse = " + "), "~ 1"))
  arguments <- list(as.formula(formula), table_of(data), fixed = sum_of(names(start)), random = setNames(list(pdDiag(sum_of(random))), group), start = start, method = "ML")
  model <- do.call(nlme, arguments)
  columns <- paste0(names(start), ".Intercept")
  fit <- list(
    fixed = object(setNames(fixef(model), columns)),
    se = object(setNames(sqrt(diag(model$varFix)), columns)),
    sd = I(unname(model$sigma * sqrt(diag(as.matrix(model$modelStruct$reStruct[[1]]))))),
    parameters = list(dispersion = model$sigma^2),
    loglik = c(logLik(model))
  )
  predictors <- setNames(ifelse(names(start) %in% random, sprintf("~ 1 + (1 | %s)", group), "~ 1"), names(start))
  list(data = data, factors = I(group), formula = formula, family = "gaussian", link = "identity", predictors = object(predictors), start = object(start), fit = fit)
}
theoph <- function(random) {
  formula <- "conc ~ Dose * exp(lKe + lKa - lCl) * (exp(-exp(lKe) * Time) - exp(-exp(lKa) * Time)) / (exp(lKa) - exp(lKe))"
  by_nlme("datasets/Theoph", formula, c(lKe = -2.5, lKa = 0.5, lCl = -3), random, "Subject")
}
indometh <- function(random) {
  formula <- "conc ~ A1 * exp(-exp(lrc1) * time) + A2 * exp(-exp(lrc2) * time)"
  by_nlme("datasets/Indometh", formula, c(A1 = 2.83, lrc1 = 0.77, A2 = 0.46, lrc2 = -1.34), random, "Subject")
}
nonlinear <- list(
  theoph = theoph(c("lKa", "lCl")),
  theoph_all = theoph(c("lKe", "lKa", "lCl")),
  orange = by_nlme("datasets/Orange", "circumference ~ Asym / (1 + exp((xmid - age) / scal))", c(Asym = 200, xmid = 725, scal = 350), "Asym", "Tree"),
  loblolly = by_nlme("datasets/Loblolly", "height ~ Asym + (R0 - Asym) * exp(-exp(lrc) * age)", c(Asym = 103, R0 = -8.5, lrc = -3.3), "Asym", "Seed"),
  indometh = indometh(c("A1", "lrc1", "A2")),
  indometh_all = indometh(c("A1", "lrc1", "A2", "lrc2"))
)

entries <- c(published, drawn, intervals, nonlinear)
lines <- sapply(names(entries), function(name) sprintf('"%s": %s', name, toJSON(entries[[name]], auto_unbox = TRUE, digits = I(9), na = "null")))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
