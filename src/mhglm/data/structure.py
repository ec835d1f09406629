"""The static shape of a model: which columns are fixed or random, and which covariances are free."""

import itertools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.crossing import Crossing
from mhglm.errors import InputError
from mhglm.families.predictors import MAIN, Predictors
from mhglm.linalg.dense import dot
from mhglm.pickling import stable_pickle

USUAL_NODES = 9  # of quadrature, in each dimension
# Rows, and rows times nodes. Quadrature then takes about as long as a million rows on sites: seconds, on two cores.
_FEW_ROWS, _FEW_NODES = 30_000, 10**7


@stable_pickle
@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """Positions among the stored columns, of which those that are random at some level come first.

    The covariances of all levels form one block-diagonal matrix. Its free entries, scaled so that their norm
    is the Frobenius norm, are the covariance parameters.
    """

    fixed: tuple[int, ...]
    random: tuple[tuple[int, ...], ...]  # by level: outermost first, or if they are crossed in any order
    nested: bool = False  # whether the user passed, and gets back, a sequence of levels
    weighted: bool = True  # whether weights were given
    blocks: tuple[int, ...] = ()  # of all levels in a row; empty for one block a level
    crossing: Crossing | None = None
    few_rows: bool = False  # whether they are so few that quadrature over all these effects is bearable
    lone_rows: bool = False  # whether, besides, there are several factors and one has under two rows a group
    predictors: Predictors | None = None  # if there are several, or the response is censored
    owners: tuple[str, ...] = ()  # then the predictor of each stored column that has one
    varying: tuple[str, ...] = (MAIN,)  # those that the methods see as η
    from_three: bool = False  # whether quadrature over these effects begins with three nodes

    def with_rows(self, count: int, num_groups: Sequence[int]) -> "Structure":
        """With what the shapes decide, so that every way of fitting them decides alike."""
        few = count <= min(_FEW_ROWS, _FEW_NODES // USUAL_NODES ** sum(self.sizes))
        return replace(self, few_rows=few, lone_rows=few and len(num_groups) > 1 and count < 2 * max(num_groups))

    @property
    def tiled(self) -> tuple[int, ...]:
        """The levels whose groups lie whole in shards, from the outermost in."""
        return tuple(range(len(self.random))) if self.crossing is None else (self.crossing.primary,)

    @property
    def others(self) -> tuple[int, ...]:
        """The rest, which are crossed with them."""
        return tuple(level for level in range(len(self.random)) if level not in self.tiled)

    @property
    def random_width(self) -> int:
        return 1 + max(map(max, self.random))

    @property
    def width(self) -> int:
        return max(self.random_width, 1 + max(self.fixed, default=0), len(self.owners))

    @property
    def spans(self) -> list[slice]:
        """Each level's rows of the block-diagonal matrix."""
        ends = list(itertools.accumulate(self.sizes, initial=0))
        return [slice(start, end) for start, end in itertools.pairwise(ends)]

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of each level's effects."""
        return tuple(map(len, self.random))

    @property
    def random_part(self) -> "Structure":
        """The shape of the covariance alone, wherever the columns are stored."""
        columns = tuple(tuple(range(size)) for size in self.sizes)
        return Structure((), columns, blocks=self.blocks or self.sizes, crossing=self.crossing)

    # JAX remembers the type that it gave an array in one mode, so those that are kept have 32 bits in both.

    @cached_property
    def block_of(self) -> np.ndarray:
        sizes = self.blocks or self.sizes
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    @cached_property
    def free(self) -> np.ndarray:
        return self.block_of[:, None] == self.block_of

    @cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        return tuple(index.astype(np.int32) for index in np.nonzero(np.tril(self.free)))

    @property
    def num_parameters(self) -> int:
        return len(self.entries[0])

    def parameters_of(self, level: int) -> slice:
        span = self.spans[level]
        return slice(*np.searchsorted(self.entries[0], [span.start, span.stop]).tolist())

    def units(self, dtype: Any) -> Float[Any, "k q q"]:
        """∂Σ/∂σ_k for each covariance parameter σ_k. They are orthonormal."""
        rows, columns = self.entries
        units, each = np.zeros((len(rows), *self.free.shape), dtype), np.arange(len(rows))
        units[each, rows, columns] = units[each, columns, rows] = np.where(rows == columns, 1, math.sqrt(0.5))
        return units

    def pack(self, matrix: Float[Array, "... q q"]) -> Float[Array, "... k"]:
        """Of its symmetric part."""
        flat = matrix.reshape(*matrix.shape[:-2], self.free.size)
        return _times(flat, self.units(matrix.dtype).reshape(self.num_parameters, -1).T)

    def unpack(self, parameters: Float[Array, "... k"]) -> Float[Array, "... q q"]:
        flat = _times(parameters, self.units(parameters.dtype).reshape(self.num_parameters, -1))
        return flat.reshape(*parameters.shape[:-1], *self.free.shape)

    def within_blocks(self, matrix: Float[Array, "q q"]) -> Array:
        return jnp.where(self.free, matrix, 0)

    def with_covariance(self, covariance: Any) -> "Structure":
        by_level = covariance if self.nested and not isinstance(covariance, str) else [covariance] * len(self.random)
        if not isinstance(by_level, Sequence) or len(by_level) != len(self.random):
            raise InputError(f"`covariance` must be a name, or have an entry for each of {len(self.random)} levels.")
        blocks = (_blocks(given, len(columns)) for given, columns in zip(by_level, self.random, strict=True))
        return replace(self, blocks=tuple(itertools.chain(*blocks)))


def _times(values: Any, matrix: np.ndarray) -> Any:
    """Host values stay on the host."""
    if matrix.size == 1:
        return values
    return values @ matrix if isinstance(values, np.ndarray) else dot(values, matrix)


def _blocks(covariance: Any, q: int) -> tuple[int, ...]:
    if isinstance(covariance, str) and covariance in ("full", "diagonal"):
        return (q,) if covariance == "full" else (1,) * q
    sizes: tuple[Any, ...] = tuple(covariance) if isinstance(covariance, Sequence) else ()
    if not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in sizes) or sum(sizes) != q:
        raise InputError(
            f'`covariance` is {covariance!r}. Use "full", "diagonal", or the sizes of the diagonal blocks, '
            f"which must add up to the {q} columns of `z`."
        )
    return tuple(map(int, sizes))
