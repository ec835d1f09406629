"""Intervals and tests from a fit."""
