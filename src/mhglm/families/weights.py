"""Weights that count rows. Each stands for so many draws, and not for one heavy draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.binomial import Binomial
from mhglm.families.counts import Poisson

_MOST_ROWS = 5e7  # A fit of so many takes about 10 GB.


def repeats_rows(family: Family) -> bool:
    """Whether a weight leaves a row's distribution alone. A binomial row's is its trials, and so does not."""
    return family.weights_count_rows and not isinstance(family, Binomial)


def counts_rows(family: Family, all_binary: bool) -> bool:
    """Whether a weight stands for so many like rows. Trials do if none of the rows has both outcomes.

    Otherwise, as in R, a binomial row is one observation in whatever is averaged over the rows.
    """
    return family.weights_count_rows and (all_binary or repeats_rows(family))


def is_binary(y: np.ndarray) -> bool:
    return bool(np.all((y == 0) | (y == 1)))


def is_written_out(family: Family) -> bool:
    """Whether a row's copies must be drawn one by one. Of Poisson ones, a fit needs only the sum."""
    return repeats_rows(family) and type(family) is not Poisson


def copies_of(weights: np.ndarray) -> np.ndarray:
    """The nearest number of rows, and at least one. They share the weight equally."""
    copies = np.where(weights > 0, np.maximum(np.rint(weights), 1), 0)
    if copies.sum() > max(_MOST_ROWS, copies.size):
        raise InputError(f"The weights count {copies.sum():,.0f} rows, which are too many to draw one by one.")
    return copies.astype(np.intp)


def draw(family: Family, key: PRNGKeyArray, mean: Array, weights: Array | None, dispersion: Array) -> Array:
    """`Family.sample`; but for a Poisson row of weight w, the mean of w counts. Single trials need no search."""
    if weights is None and type(family) is Binomial:
        return jax.random.bernoulli(key, mean).astype(mean.dtype)
    weights = jnp.ones_like(mean) if weights is None else weights
    if type(family) is Poisson:
        return family.sample(key, weights * mean, weights, dispersion) / weights
    return family.sample(key, mean, weights, dispersion)
