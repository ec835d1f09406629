# Prints means.json: Rscript means.R > means.json
suppressMessages({library(lmerTest); library(emmeans); library(glmmTMB); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
emm_options(lmer.df = "satterthwaite", msg.nesting = FALSE, msg.interaction = FALSE)
tight <- lmerControl(optCtrl = list(xtol_abs = 1e-12, ftol_abs = 1e-14, xtol_rel = 1e-12), check.rankX = "silent.drop.cols")

# Unbalanced, with three lines in one level of f and two in the others, and one or two plots in a line.
set.seed(1)
rows <- 150
table <- data.frame(g = sample(10, rows, TRUE), f = sample(c("a", "b", "c"), rows, TRUE, c(5, 3, 3)),
                    h = sample(c("u", "v"), rows, TRUE), t = sample(c(0, 1, 2, 5), rows, TRUE),
                    x = round(rnorm(rows), 1), n = round(exp(rnorm(rows, 1.5)), 1) + 0.1)
table <- within(table, {
  part <- paste0("p", ifelse(f == "a", sample(3, rows, TRUE), sample(2, rows, TRUE)))
  line <- paste0(f, part)
  plot <- paste0(line, ifelse(part == "p1", sample(2, rows, TRUE), 1))
  flag <- runif(rows) < 0.3
  eta <- rnorm(10, 0, 0.6)[g] + 0.4 * (f == "b") + 0.3 * x + 0.1 * t * (f == "c") + 0.5 * flag * (f == "a") + 0.3 * (part == "p2")
  y <- round(eta + rnorm(rows, 0, 0.6), 2)
  size <- round(exp(y / 2) + 0.5, 2)
  share <- round(plogis(y), 3)
  k <- rpois(rows, n * exp(eta - 1))
  count <- rpois(rows, exp(eta + 1)) * (runif(rows) > 0.3)
  rm(eta)
})
steps <- cbind(first = c(-2, 1, 1), second = c(0, -1, 1))
trend <- c(-2, -1, 0, 3)
contr.sdif <- MASS::contr.sdif

numbers <- function(found, names, by = NULL) {
  found <- as.data.frame(found)
  if (!is.null(by)) found <- found[order(found[[by]]), ]
  setNames(lapply(found[tail(names(found), length(names))], I), names)
}
bounds <- c("estimate", "std_error", "df", "lower", "upper")

# `tran` names a transform that emmeans does not find by itself. Under a linear one, pairs are multiplied by its `slope`.
means_of <- function(model, data, ask, tran = NULL, pairs = TRUE, slope = NULL) {
  grid <- suppressWarnings(emmeans(model, ask$factor, by = ask$by, at = as.list(ask$at), data = data))
  if (!is.null(tran)) {
    grid@misc[c("tran2", "tran.offset", "tran.mult")] <- NULL
    grid <- update(grid, tran = tran)
  }
  type <- if (is.null(ask$kind)) "link" else ask$kind
  found <- list(ask = ask, means = numbers(confint(grid, type = type), bounds, ask$by))
  if (!pairs) return(found)
  differences <- if (is.null(slope)) pairs(grid) else pairs(update(grid, tran = "identity"), scale = slope)
  tested <- numbers(test(differences), c("statistic", "p_value"), ask$by)
  c(found, list(pairs = c(numbers(confint(differences, type = type), bounds, ask$by), tested)))
}

# lmerTest's test of a term that holds nested or collinear ones depends on the columns that it dropped. `joint` gives, for
# such a term, its name in emmeans's joint_tests, whose F has three decimals. `untested` terms have no test of either kind.
case <- function(fixed, ..., joint = NULL, untested = NULL, random = "(1 | g)", factors = NULL, options = list()) {
  formula <- paste(fixed, "+", random)
  data <- table
  data[factors] <- lapply(data[factors], factor)
  model <- suppressMessages(eval(bquote(lmer(.(as.formula(formula)), data, control = tight))))
  tests <- setNames(as.data.frame(suppressMessages(anova(model)))[c("F value", "NumDF", "DenDF")], c("statistic", "df", "den_df"))
  if (length(joint)) {
    other <- joint_tests(model, data = data)
    tests[names(joint), ] <- cbind(other[match(joint, other[[1]]), c("F.ratio", "df1")], NA)
  }
  tests <- tests[setdiff(rownames(tests), untested), ]
  list(formula = formula, factors = I(as.character(factors)), loglik = as.numeric(logLik(model)), fixed = I(unname(fixef(model))),
       anova = c(list(term = I(rownames(tests))), lapply(tests, I)), untested = I(as.character(untested)),
       means = lapply(list(...), function(ask) do.call(means_of, c(list(model, data, ask), options))))
}
of <- function(factor, ...) list(factor = factor, ...)
undone <- function(response, ...) case(paste(response, "~ f + x"), of("f", kind = "response"), options = list(...))
by_inverse <- function(inverse, slope) list(linkfun = identity, linkinv = inverse, mu.eta = slope, valideta = function(t) TRUE, name = "own")

linear <- list(
  boolean = case("y ~ f * flag", of("f"), of("flag"), of("f", by = "flag"), of("f", at = list(flag = TRUE))),
  boolean_slopes = case("y ~ f + x:flag", of("f")),
  boolean_alone = case("y ~ 0 + flag", random = "(0 + flag | g)", of("flag")),
  condition = case("y ~ f * I(x > 0)", of("f"), of("x", at = list(x = c(-1, 1)))),
  condition_and_slope = case("y ~ f * I(x > 0) + x", of("f")),
  condition_on_labels = case("y ~ h * I(f == 'a')"),
  nested = case("y ~ f / line", of("f"), of("line"), of("line", by = "f"), joint = c(f = "f")),
  nested_by_formula = case("y ~ f + f:part", of("f"), of("part"), joint = c(f = "f")),
  nested_by_labels = case("y ~ f + line + x", of("f"), of("line", by = "f"), joint = c(f = "f")),
  nested_but_crossed = case("y ~ f * line", of("f"), joint = c(f = "f"), untested = "f:line"),
  nested_twice = case("y ~ f + line + plot", of("f"), of("line"), of("plot"), joint = c(f = "f"), untested = "line"),
  nested_and_crossed = case("y ~ f / line * h", of("h"), of("f", by = "h"), of("h", by = "line"), joint = c(f = "f", h = "h", `f:h` = "f:h")),
  factor_then_number = case("y ~ factor(t) + t + f", of("f"), of("t"), untested = "t"),
  number_then_factor = case("y ~ t + factor(t) + f", of("t"), untested = "t"),
  factor_and_slope = case("y ~ factor(t) + x:t + f", of("f"), of("t", at = list(x = 1)), of("f", at = list(t = c(1, 5)))),
  factor_and_trends = case("y ~ factor(t) + f + f:t", of("f"), of("f", by = "t"), joint = c(`factor(t)` = "t")),
  intervals = case("y ~ f + x + cut(x, c(-9, 0, 9))", of("f")),
  level_numbers = case("y ~ h * as.numeric(f)", of("h"), factors = "f"),
  successive = case("y ~ C(f, contr.sdif) * h"),
  matrix = case("y ~ C(f, steps) * h"),
  one_contrast = case("y ~ C(factor(t), trend)"),
  shifted_log = undone("log(size + 1)", pairs = FALSE),
  binary_log = undone("log(size, 2)", tran = "log2"),
  scaled = undone("scale(size)", slope = sd(table$size)),
  percent = undone("I(size / 100)", tran = make.tran("scale", y = 0, center = 0, scale = 100), slope = 100),
  reciprocal = undone("I(1 / size)", tran = "inverse", pairs = FALSE),
  square = undone("I(size^2)", tran = make.tran("power", 2), pairs = FALSE),
  box_cox = undone("I((size^0.3 - 1) / 0.3)", tran = make.tran("boxcox", 0.3), pairs = FALSE),
  angular = undone("asin(sqrt(share))", pairs = FALSE),
  logit = undone("log(share / (1 - share))", tran = "logit")
)

# The others have no random term, so that both fits are exact.
glm_case <- function(formula, family, link, ..., options = list()) {
  model <- eval(bquote(glm(.(as.formula(formula)), .(get(family)(link)), table, control = list(epsilon = 1e-13))))
  list(formula = formula, family = family, means = lapply(list(...), function(ask) do.call(means_of, c(list(model, table, ask), options))))
}
counts <- list(
  offset = glm_case("k ~ f + x + offset(log(n))", "poisson", "log", of("f", kind = "response"), of("f", at = list(n = c(1, 10)))),
  offset_and_factor = glm_case("k ~ f + factor(t) + offset(log(t + 1))", "poisson", "log", of("f"), of("t", kind = "response")),
  shifted_count = glm_case("I(k + 1) ~ f + x", "poisson", "log", of("f", kind = "response"),
                           options = list(tran = by_inverse(function(t) exp(t) - 1, exp), pairs = FALSE))
)

inflated <- glmmTMB(count ~ f + x, table, poisson, ziformula = ~1)
response <- emmeans(inflated, "f", component = "response")
inflated <- list(formula = "count ~ f + x", means = numbers(confint(regrid(response, "log"), type = "response"), bounds))

lines <- function(cases) paste0('"', names(cases), '": ', sapply(cases, toJSON, auto_unbox = TRUE, digits = I(7), na = "string"), collapse = ",\n")
cat('{"table": ', toJSON(as.list(table)), ',\n"linear": {\n', lines(linear), '\n}, "counts": {\n', lines(counts), "\n},\n",
    lines(list(inflated = inflated)), "}\n", sep = "")
