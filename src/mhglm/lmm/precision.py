"""When the work on rows may be done in single precision, with sums and all work on groups still in double."""

import numpy as np

from mhglm.data.tiles import Shard
from mhglm.families.ordinal import Ordinal
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.whitening import Whitened, whiten
from mhglm.runtime.engines import Engine, Traced

_FEWEST_NARROWED_ROWS = 200_000  # from which the default tolerance is far above the rounding of single precision
_LARGEST_SHARD = 1 << 14  # rows, and so the most in a group: a larger one would magnify that rounding


def is_plain_logistic(model: WorkingModel) -> bool:
    """Single trials or ratings under the logit: the commonest models, and ones whose terms are all bounded."""
    is_categorical = model.family.name == "binomial" or type(model.family) is Ordinal
    return is_categorical and model.family.link == "logit" and not model.structure.weighted


def allows_single(engine: Engine, model: WorkingModel) -> bool:
    """For the costliest loops. A trace does not know the number of rows."""
    if not is_plain_logistic(model) or isinstance(engine, Traced) or model.dtype != np.float64:
        return False
    categories = np.array(getattr(model.family, "categories", ()), np.float32)  # Rounding must leave them apart.
    return int(model.totals.nobs) > _FEWEST_NARROWED_ROWS and len(np.unique(categories)) == len(categories)


def can_narrow(shard: Shard) -> bool:
    """Whether single precision is safe for all work on these rows. An offset may be large, and cancel the effects."""
    return shard.offset is None and shard.y.size <= _LARGEST_SHARD


def narrowed(shard: Shard, model: WorkingModel) -> tuple[Shard | Whitened, None]:
    if not can_narrow(shard):
        return shard, None
    rows = whiten(shard, model)
    return Whitened(shard._replace(columns=rows.columns.astype(np.float32), y=rows.y.astype(np.float32))), None
