"""The solver for crossed factors. docs/mathematics.md has its symbols.

Here the factors are numbered with the primary one first, and arrays have the levels or the rows as their first axes.
"""
