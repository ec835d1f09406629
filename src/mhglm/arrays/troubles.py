"""What is said of a composite's fit beyond its status: the row or the parameters at fault."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.data.tiles import Grouped, Shard, engine_for
from mhglm.errors import InputError, Status
from mhglm.families.composite import Composite
from mhglm.lmm.model import family_on, rows_of
from mhglm.methods.base import Specification
from mhglm.methods.estimate import Estimate
from mhglm.methods.pooling import working_model
from mhglm.runtime import compilation

_OF_PARAMETERS = Status.REGULARIZED, Status.PARAMETERS_UNIDENTIFIED
_NAMED = 4  # parameters in a message


def message_of(estimate: Estimate, fixed: Sequence[str] | None = None) -> str:
    """That of its status, with the names of any parameters that are the cause. `fixed` are the fixed effects'."""
    status = Status(int(estimate.status))
    if estimate.unbounded is None or status not in _OF_PARAMETERS:
        return status.message
    owners = estimate.predictors.fixed if estimate.predictors else [""] * len(estimate.fixed)
    names = list(fixed or (f"fixed[{j}]" + f" of {name}" * bool(name) for j, name in enumerate(owners)))
    names += [label for label, _ in estimate._parameter_entries]
    names = [f"`{name}`" for name in itertools.compress(names, np.asarray(estimate.unbounded))]
    listed = ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    if status == Status.PARAMETERS_UNIDENTIFIED:
        return status.message.replace("the parameters", listed or "the parameters", 1)
    return (
        f"The likelihood has no finite maximum in {listed}, as for a probability that the data put at zero. A faint "
        "prior ends the search there, so the size, the standard error and the test of such a parameter mean nothing. "
        "The others hold. Remove it, or simplify its predictor."
    )


def raise_for_rows(
    estimate: Estimate, data: Grouped, specification: Specification, where: Callable[[int, int], str] | None = None
) -> None:
    """If a fit failed because some row has no finite density at its start. `where` names row k of a group."""
    family, dtype = specification.family, data.stacks[0].y.dtype
    if not isinstance(family, Composite) or int(estimate.status) not in (Status.BAD_START, Status.NOT_CONVERGED):
        return
    engine = engine_for(data)
    family = working_model(engine, specification.structure, family, data.status, dtype).family
    for stack, found in zip(data.stacks, engine.map(_faults, [engine.shards], family)[0], strict=True):
        if (faults := np.asarray(found)).any():
            shard, tile, place = np.argwhere(faults)[0]
            fill, owner = np.asarray(stack.fill)[shard], np.asarray(stack.tree.owner)[shard]
            code = int(np.asarray(stack.tree.codes[-1])[shard, owner[tile]])
            rank = int(fill[:tile][owner[:tile] == owner[tile]].sum() + place)
            row = where(code, rank) if where else f"row {rank} of group {code}"
            what = ("The mean", "The log density", "A derivative of the log density or of the mean")
            raise InputError(
                f"{what[faults[shard, tile, place] - 1]} is not finite at the start in {row}, whose response is "
                f"{np.asarray(stack.y)[shard, tile, place]:g}. Give another `start`, or mend the function or the row."
            )


@compilation.jit_heavy
def _faults(shard: Shard, family: Composite) -> tuple[Any, None]:
    """For each row: 0, or the number of the first thing that is not finite."""
    rows = rows_of(shard, None, family)
    own: Any = family_on(rows, family, jnp.zeros(len(family.free), rows.y.dtype))
    channels = own.channels_at([])
    value, *slopes = own.jet(channels, list(range(len(channels))))
    checked = own.distribution_at(channels).eta, value, sum(jax.tree.leaves(slopes))
    return jnp.select([rows.live & ~jnp.isfinite(part) for part in checked], [1, 2, 3], 0), None
