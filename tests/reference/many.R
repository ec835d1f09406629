# Prints many.json: Rscript many.R > many.json
suppressMessages({library(lmerTest); library(glmmTMB); library(jsonlite)})
set.seed(1)
count <- 6
donor <- rep(0:19, each = 12)
design <- data.frame(donor, arm = donor %% 2, f = sample(c("a", "b", "c"), 240, TRUE), size = round(rnorm(240, 0, 0.3), 2))
draw <- function(sd) 0.4 * design$arm + 0.3 * (design$f == "b") + rnorm(20, 0, sd)[donor + 1]

linear <- sapply(seq(0.1, 1.5, length.out = count), function(sd) round(draw(sd) + rnorm(240), 2))
linear[sample(240, 60), 2] <- NA
linear[donor == 3, 3] <- NA
counts <- sapply(seq(0.5, 4, length.out = count), function(level) rnbinom(240, 3, mu = exp(level + design$size + draw(0.5))))

by_lmer <- function(y) {
  fit <- lmer(y ~ arm + f + (1 | donor), cbind(design, y), control = lmerControl(optCtrl = list(xtol_abs = 1e-12, ftol_abs = 1e-14)))
  shares <- as.data.frame(VarCorr(fit))$vcov
  list(tidy = unname(coef(summary(fit))), anova = unname(as.matrix(anova(fit)[3:6])), icc = shares[1] / sum(shares))
}
by_tmb <- function(y) {
  fit <- glmmTMB(y ~ arm + f + offset(size) + (1 | donor), cbind(design, y), family = nbinom2)
  list(tidy = unname(coef(summary(fit))$cond[, 1:2]), shape = sigma(fit), variance = VarCorr(fit)$cond$donor[1])
}
fits <- function(responses, by) lapply(seq_len(count), function(k) by(responses[, k]))
linear_fits <- fits(linear, by_lmer)
q <- p.adjust(sapply(linear_fits, function(fit) fit$tidy[2, 5]), "BH")
parts <- list(design = as.list(design), linear = t(linear), counts = t(counts), lmer = linear_fits, q_of_arm = q, tmb = fits(counts, by_tmb))
lines <- sapply(names(parts), function(name) sprintf('"%s": %s', name, toJSON(parts[[name]], auto_unbox = TRUE, digits = I(9), na = "null")))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
