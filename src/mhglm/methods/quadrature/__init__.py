"""Integrals over a row's predictor, or over a group's effects."""
