"""Ordinal, beta and zero-inflated responses, known variances and the rarer links, against independent answers."""
