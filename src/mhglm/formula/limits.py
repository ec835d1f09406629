"""Refuse a model that is too large to hold, before its arrays are allocated."""

from mhglm.errors import InputError
from mhglm.runtime.host import machine_memory

MOST_FIXED_COLUMNS = 1000
MOST_RANDOM_COLUMNS = 50


def check_fixed(count: int, cause: str) -> None:
    if count > MOST_FIXED_COLUMNS:
        raise InputError(
            f"The model is too large: {count:,} columns, mostly from {cause}, where the limit is "
            f"{MOST_FIXED_COLUMNS:,}. Make a factor with many levels a grouping factor, or merge its levels."
        )


def check_random(count: int, cause: str) -> None:
    if count > MOST_RANDOM_COLUMNS:
        raise InputError(
            f"The model is too large: {count:,} random columns a group, mostly from {cause}, where the limit "
            f"is {MOST_RANDOM_COLUMNS}. For an effect of each level of f within g, write `(1 | g/f)`."
        )


def check_memory(rows: int, columns: int, groups: int, random_columns: int) -> None:
    """The least that a fit needs: the design and its tiles, and each group's products with its own columns."""
    needed = 8 * (2 * rows * (columns + 2) + 3 * groups * random_columns * columns)
    if needed > (memory := machine_memory()):
        raise InputError(
            f"The model is too large: {rows:,} rows of {columns:,} columns in {groups:,} groups need at least "
            f"{needed / 1e9:,.1f} GB of memory, and this process may use {memory / 1e9:,.1f} GB. Use fewer "
            "columns or rows."
        )
