"""Continuous responses with heavy tails."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Density, Dispersed, require_positive
from mhglm.families.calculus import beta_tails, log_rising_ratio
from mhglm.families.parameters import Parameter
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class StudentT(Density, Dispersed):
    """Student's t about the mean, which outliers move little. A row's squared scale is the dispersion over its weight.

    Args:
        link: "identity" or "log".
        df: the degrees of freedom; a known positive number, or None to estimate them.
        dispersion: likewise.

    Raises:
        InputError: for any other link, `df` or dispersion.
    """

    link: str = "identity"
    df: Any = None

    name: ClassVar = "student_t"
    links: ClassVar = ("identity", "log")
    _own: ClassVar = {"df": Parameter("log", 8.0)}
    _support: ClassVar = "identity"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self.df, "df")

    def _log_prob(self, y: Array, eta: Array, weights: Array, dispersion: Any) -> Array:
        return -(self.df + 1) / 2 * jnp.log1p((y - self.functions.mean(eta)) ** 2 * (weights / dispersion / self.df))

    def _normalizer(self, y: Array, weights: Array, dispersion: Any) -> Array:
        return jnp.log(weights / (2 * math.pi * dispersion)) / 2 + log_rising_ratio(
            jnp.asarray(self.df / 2, y.dtype), 0.5
        )

    def variance(self, mean: Array) -> Array:
        return jnp.ones_like(mean) * jnp.where(self.df > 2, jnp.divide(self.df, self.df - 2), jnp.inf)

    def accepts(self, y: Array) -> Array:
        return np.broadcast_to(True, y.shape)  # pyright: ignore[reportReturnType]

    def start_mean(self, y: Array, weights: Array) -> Array:
        return y if self.link == "identity" else jnp.maximum(jnp.abs(y), jnp.finfo(y.dtype).tiny ** 0.25)

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        return mean + jnp.sqrt(dispersion / weights) * jax.random.t(key, self.df, mean.shape, mean.dtype)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        square, df = (y - mean) ** 2 * weights / dispersion, jnp.full_like(mean, self.df)
        outer = beta_tails(df / 2, jnp.full_like(df, 0.5), df / (df + square), square / (df + square))[0] / 2
        return jnp.where(y < mean, outer, 1 - outer), jnp.where(y < mean, 1 - outer, outer)
