"""When the work on rows may be done in single precision, with sums and all work on groups still in double."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.data.tiles import Rows, Shard
from mhglm.families.names import fitted_as, is_categorical_logit
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.runtime.engines import Engine, Local, Traced

Found = TypeVar("Found")

MANY_ROWS = 200_000  # from which the default tolerance is far above the rounding of single precision


class Precision(enum.Enum):
    DOUBLE = enum.auto()  # or that of the data, if it is lower
    MIXED = enum.auto()  # Only the quadrature is in single precision.
    SINGLE = enum.auto()  # So are the rows, unless they have an offset: it may be large, and cancel the effects.


def is_plain_logistic(model: WorkingModel) -> bool:
    """Single trials or ratings under the logit: the commonest models, and ones whose terms are all bounded."""
    return is_categorical_logit(model.family) and not model.structure.weighted


def suits_single(model: WorkingModel) -> bool:
    """A user's kernel may lose any number of digits, as may a row near the edge of a link's range, or a heavy one."""
    return fitted_as(model.family) is not None and not model.family.functions.sign and not model.structure.weighted


def may_be_large(engine: Engine, model: WorkingModel) -> bool:
    """A trace knows how many rows there may be, but not how many there are."""
    return (engine.shards.y.size if isinstance(engine, Traced) else int(model.totals.nobs)) > MANY_ROWS


def may_use_single(engine: Engine, model: WorkingModel) -> bool:
    categories = np.array(getattr(model.family, "categories", ()), np.float32)  # Rounding must leave them apart.
    if model.dtype != np.float64 or len(np.unique(categories)) < len(categories):
        return False
    return may_be_large(engine, model)


def single_first(
    engine: Engine, model: WorkingModel, fit: Callable[[Precision], Found], has_failed: Callable[[Found], Any]
) -> Found:
    """A large fit is tried in single precision, and made again in double only if that fails.

    One program holds both fits. To hold no third, it takes crowded groups straight to double precision.
    """
    if not may_use_single(engine, model):
        return fit(Precision.DOUBLE)
    if not isinstance(engine, Traced):
        found = fit(Precision.MIXED if int(model.totals.crowded) else Precision.SINGLE)
        return fit(Precision.DOUBLE) if has_failed(found) else found

    def in_single() -> Found:
        return with_floats_as(np.float64, fit(Precision.SINGLE))

    suits = (model.totals.nobs > MANY_ROWS) & (model.totals.crowded == 0)
    found = engine.when(suits, in_single, jax.tree.map(jnp.zeros_like, jax.eval_shape(in_single)))
    return engine.when(~suits | has_failed(found), lambda: fit(Precision.DOUBLE), found)


def with_floats_as(dtype: Any, tree: Found) -> Found:
    def converted(leaf: Any) -> Any:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != dtype else leaf

    return jax.tree.map(converted, tree)


def shards_in(precision: Precision, engine: Engine, shards: Local, model: WorkingModel) -> Local:
    return engine.map(_narrowed, [shards], model)[0] if precision is Precision.SINGLE else shards


def _narrowed(shard: Shard | Rows, model: WorkingModel) -> tuple[Shard | Rows, None]:
    has_offset = shard.offset is not None and shard.offset.ndim > 0
    return shard if has_offset else with_floats_as(np.float32, whiten(shard, model)), None
