# Writes formulas.json: R's model matrices for the table of peers.json, and its terms. Run it in this folder.
table <- as.data.frame(jsonlite::fromJSON("peers.json")$table)
table$dose <- c(0, 4, 25, 100)[table$k %% 3 + 1 + (table$x > median(table$x))]
table$arm <- factor(table$f, c("unused", rev(sort(unique(table$f)))))
k2 <- 2; cuts <- c(-Inf, -0.5, 0.5, Inf); order <- c(100, 0, 25, 4); base <- "b"; yes <- TRUE

matrices <- c(
  "as.numeric(factor(dose))", "as.integer(arm)", "as.double(factor(arm))", "as.numeric(as.factor(arm))",
  "as.numeric(factor(dose, levels = c(7, 100, 0, 25, 4)))", "as.numeric(relevel(arm, 'b'))",
  "as.numeric(as.character(factor(dose)))", "as.character(dose)", "as.integer(3 * w)", "as.numeric(w > 0)",
  "sin(2 * pi * x) + cos(pi * w)", "asin(sin(w)) + acos(cos(w)) + atan(w) + atan2(w, x)",
  "asinh(w) + acosh(1 + x) + atanh(sin(w) / 2)",
  "interaction(f, h)", "interaction(h, arm, lex.order = TRUE, sep = '_')", "as.numeric(interaction(arm, h))",
  "as.integer(interaction(dose, h, drop = TRUE))",
  "cut(x, 3)", "cut(1000 * w, 4, right = FALSE)", "cut(dose, 4)", "cut(1000 + x, 2)", "cut(x, 2, dig.lab = 5)",
  "cut(w, 3, c('lo', 'mid', 'hi'))", "cut(w, 3, FALSE)", "cut(w, 3, ordered_result = TRUE)",
  "cut(dose, c(100, 0, 4), include.lowest = TRUE)", "as.numeric(cut(dose, 10))",
  "factor(dose, levels = c(25, 0, 4, 100), labels = c('c', 'a', 'b', 'd'))", "factor(dose, labels = 'L')",
  "factor(dose, labels = c('lo', 'lo', 'hi', 'hi'))", "factor(dose, c(0, 4, 25, 100), 4:1)",
  "ordered(dose)", "as.ordered(arm)", "ordered(f, levels = c('b', 'c', 'a'))", "factor(dose, ordered = TRUE)",
  "poly(x, k2)", "poly(x, k2 + 1, raw = yes)", "I(x^k2)", "cut(w, cuts)", "factor(dose, levels = order)",
  "relevel(arm, base)", "as.numeric(dose %in% order)  + as.numeric(f == base)", "I(x - mean(x, na.rm = TRUE))",
  "x %in% f", "(0 + x + w)"
)
terms <- c(
  "(a + b + c + d + e + f)^6", "(a + b)^20", "(a * b + c)^3", "((a + b)^2 + c + d)^2 - a:b", "a %in% b",
  "(a + b) %in% (c + d)", "(a + b) / (c + d)", "a / b / c", "(a + b - 1)", "(0 + a) * b", "(1 + a):b", "a - (b - 1) - 0",
  "0 + a + 1", "a * b - (a:b + 1)"
)

describe <- function(text) {
  frame <- model.frame(as.formula(paste("~", text)), table, drop.unused.levels = TRUE)
  matrix <- model.matrix(attr(frame, "terms"), frame)
  list(text = text, x = unname(t(matrix)), levels = if (is.factor(frame[[1]])) levels(frame[[1]]))
}
expand <- function(text) {
  found <- terms(as.formula(paste("~", text)))
  list(text = text, terms = I(c(if (attr(found, "intercept")) "", attr(found, "term.labels"))))
}
lines <- function(entries) {
  paste(sapply(entries, jsonlite::toJSON, auto_unbox = TRUE, digits = I(10), null = "null"), collapse = ",\n")
}
cat(
  '{"dose": ', jsonlite::toJSON(table$dose), ',\n"matrices": [\n', lines(lapply(matrices, describe)),
  '\n],\n"terms": [\n', lines(lapply(terms, expand)), "\n]}\n",
  sep = "", file = "formulas.json"
)
