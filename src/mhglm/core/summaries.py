"""The paper's map and reduce, for callers who distribute the work themselves."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .algebra import dot, einsum
from .arguments import is_traced, read_arguments
from .basis import Setting, settle, whiten
from .estimation import dtype_of, engine_for, raise_for, raise_status, require_single
from .factorizations import lower_inverse
from .families import Gaussian, as_family
from .family import Family
from .forking import refuse_after_fork
from .group_fits import GroupFits, Tally, fit_groups
from .grouping import arrange
from .methods import as_method
from .moments import Moments, Reduced, combine_fits
from .passes import linear_information
from .report import report
from .result import Estimate
from .status import InputError, Status
from .tiles import Grouped, Shard


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Summaries:
    """Each group's own fit. Every array has the groups as its first axis, so summaries concatenate.

    Attributes:
        root: R, in the columns of [x z], with R'R the group's information at unit dispersion. Its rows
            beyond the group's rank are zero.
        effects: R times the group's estimate.
    """

    root: Float[Array, "m d d"]
    effects: Float[Array, "m d"]
    _tally: Tally
    _outer: Int[Array, "m outer_levels"]
    _status: Int[Array, " m"]
    family: Family = field(metadata={"static": True})
    _widths: tuple[int, ...] = field(metadata={"static": True})  # p, then q at each level
    _outer_groups: tuple[int, ...] | None = field(metadata={"static": True})

    @property
    def nobs(self) -> Int[Array, " m"]:
        return self._tally.nobs

    @property
    def rank(self) -> Int[Array, " m"]:
        return self._tally.rank

    @property
    def pearson(self) -> Float[Array, " m"]:
        """The sum of each group's squared Pearson residuals."""
        return self._tally.pearson


def _in_user_columns(fits: GroupFits, setting: Setting) -> list[tuple[Array, tuple]]:
    structure, basis, tree = setting.structure, setting.basis, fits.tree
    stored = lower_inverse(basis.transform)
    chosen = np.concatenate([structure.fixed, *structure.random]).astype(int)
    root = einsum("rwm,cw->mrc", fits.root, stored)[..., chosen]
    effects = fits.effects.T + einsum("rwm,w->mr", fits.root, dot(basis.fixed, basis.origin))
    spare = ((0, 0), (0, len(chosen) - structure.width))
    slots, outer = jnp.arange(tree.slots), jnp.zeros((tree.slots, 0), jnp.int32)
    for parents, codes in zip(tree.parents[::-1], tree.codes[-2::-1], strict=True):
        slots = parents[slots]
        outer = jnp.concatenate([codes[slots][:, None], outer], axis=1)
    return [(tree.codes[-1], (jnp.pad(root, (*spare, (0, 0))), jnp.pad(effects, spare), fits.tally, outer))]


def _summarize_shard(shard: Shard, setting: Setting) -> tuple[Any, None]:
    return _in_user_columns(fit_groups(whiten(shard, setting), setting.dtype.type(0), setting), setting), None


def summarize(data: Grouped, family: str | Family = "gaussian") -> Summaries:
    """Fits each group alone, by Firth's method. Parts of a data set may be summarised apart if they share no group.

    Join the parts with `jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)`. For nested levels
    a group is an innermost one, and all parts must use the same codes for the outer levels.
    """
    require_single(data)
    family, dtype, structure = as_family(family), dtype_of(data), data.structure
    if family.estimates_shape:
        raise InputError("Summaries need a known shape, to agree with each other. Pass NegativeBinomial(shape=...).")
    engine = engine_for(data)
    setting = settle(engine, structure, family, data.status, dtype)
    # A part need not identify the model by itself.
    status = jnp.where(setting.status >= Status.RESPONSE_OUT_OF_RANGE, setting.status, 0)
    if not is_traced(status):
        raise_for(Status(int(status)))
    local, _ = engine.map(_summarize_shard, [engine.shards], setting)
    widths = (len(structure.fixed), *map(len, structure.random))
    count, zero, size = np.int32(0), dtype.type(0), data.num_groups[-1]
    empty = (
        np.zeros((sum(widths),) * 2, dtype),
        np.zeros(sum(widths), dtype),
        Tally(count, count, zero, zero, count),  # pyright: ignore[reportArgumentType]
        np.zeros(len(widths) - 2, np.int32),
    )
    (leaves,) = engine.by_code(local, [empty], [size])
    outer_groups = data.num_groups[:-1] if structure.nested else None
    return Summaries(*leaves, jnp.full(size, status), family, widths, outer_groups)  # pyright: ignore[reportCallIssue]


def _as_reduced(shard: Shard, setting: Setting) -> tuple[Reduced, Array]:
    information, _ = linear_information(shard, setting)
    return Reduced(information, whiten(shard, setting)), information.total


def combine(
    summaries: Summaries, method: str | Moments = "moments", *, covariance: Any = "full", throw: bool = True
) -> Estimate:
    """The moment estimate from the groups' summaries. The other arguments are those of `estimate`."""
    refuse_after_fork()
    moments = as_method(method)
    if not isinstance(summaries, Summaries):
        raise InputError(f"`summaries` is a {type(summaries).__name__}. Pass what `mhglm.summarize` returns.")
    if not isinstance(moments, Moments):
        raise InputError(f'`combine` takes only the method "moments": "{moments.name}" needs `estimate`.')
    data = _pseudo_rows(summaries)
    engine = engine_for(data)
    status = jnp.maximum(data.status, jnp.max(summaries._status))
    setting = settle(engine, data.structure.with_covariance(covariance), Gaussian(), status, dtype_of(data))
    tally, family = summaries._tally.summed(), summaries.family
    setting = setting._replace(survey=setting.survey._replace(nobs=tally.nobs))
    local, total = engine.map(_as_reduced, [engine.shards], setting)
    fitted = combine_fits(engine, local, total, tally, setting, family, moments, setting.dtype.type(0))
    result, _ = report(engine, fitted, setting, family, moments, data.num_groups)
    return raise_status(result) if throw else result


def _pseudo_rows(summaries: Summaries) -> Grouped:
    """A linear model with the summaries' information, and one tile for each group."""
    size, width = summaries.effects.shape
    root = summaries.root.reshape(-1, width)
    x, *z = jnp.split(root, np.cumsum(summaries._widths)[:-1].tolist(), axis=1)
    groups = [*(jnp.repeat(codes, width) for codes in summaries._outer.T), np.repeat(np.arange(size), width)]
    levels = (z, groups, [*(summaries._outer_groups or ()), size])
    z, groups, num_groups = levels if summaries._outer_groups is not None else (value[0] for value in levels)
    weights = (jnp.arange(width) < summaries.rank[:, None]).astype(root.dtype).ravel()
    return arrange(read_arguments(x, z, summaries.effects.ravel(), groups, num_groups, weights, None), width)
