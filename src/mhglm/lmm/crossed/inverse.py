"""What the direct and the iterative solver have in common: each inverts I + F, and knows the inverse in its own way."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from mhglm.lmm.crossed.blocks import Blocks, Prior
from mhglm.lmm.crossed.elimination import Eliminated, off_diagonal
from mhglm.lmm.crossed.views import Views
from mhglm.runtime.engines import Engine, Local


class Schur(NamedTuple):
    """I + F, in the shards' hands."""

    engine: Engine
    local: Sequence[Local]  # their `Views`, and what is `Eliminated`
    blocks: list[Blocks]  # of the other factors
    priors: list[Prior]  # likewise

    @property
    def roots(self) -> list[Array]:
        return [own.root for own in self.blocks]

    def off_diagonal(self, vectors: Float[Array, "K r"]) -> Array:
        return self.engine.map(off_diagonal, self.local, vectors, self.roots)[1]


class Covariance(eqx.Module):
    """(I + F)⁻¹, the covariance of the other factors' v. A group's *excess* is the covariance of its v, less I."""

    @abc.abstractmethod
    def excess(self, roots: list[Array]) -> list[Float[Array, "m q q"]]:
        """Of the other factors' groups."""

    @abc.abstractmethod
    def spread(self, views: Views, kept: Eliminated, roots: list[Array]) -> tuple[Array, Array]:
        """For a shard: the excess of the primary groups, and what the other factors add to each row's variance."""


class Inverted(NamedTuple):
    solution: Float[Array, "K r"]  # (I + F)⁻¹b
    explained: Float[Array, "r r"]  # b'(I + F)⁻¹b
    covariance: Covariance
    logdet: Array  # of I + F; the iterative solver has only its derivative, until the end
    warm: Array | None  # for the next solve to start from


class Inverter(eqx.Module):
    @abc.abstractmethod
    def cold(self, size: int, columns: int, dtype: Any) -> Array | None:
        """`warm`, for the first solve."""

    @abc.abstractmethod
    def invert(self, schur: Schur, right: Array, warm: Array | None, squares: Array, tolerance: Array) -> Inverted:
        """Each column's solution may be off by the tolerance times the root of its entry of `squares`."""

    @abc.abstractmethod
    def project(self, schur: Schur, covariance: Any, right: Array, total: Array) -> Float[Array, "K r"]:
        """(I + F)⁻¹b, closely enough for a few digits of `total` - b'(I + F)⁻¹b, and linear in b's columns."""
