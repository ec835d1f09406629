"""The paper's map and reduce, for callers who distribute the work themselves."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.arrays.estimation import raise_status
from mhglm.arrays.method_names import as_method
from mhglm.data.arguments import read_arguments
from mhglm.data.grouping import arrange
from mhglm.data.structure import Structure
from mhglm.data.tiles import Grouped, Shard, check_grouped, engine_for
from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.gaussian import Gaussian
from mhglm.families.names import as_family
from mhglm.lmm.basis import standardize
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.lmm.nested import products_of
from mhglm.lmm.solver import ExactSites
from mhglm.methods.base import specify
from mhglm.methods.estimate import Estimate
from mhglm.methods.moments.group_fits import Tally
from mhglm.methods.moments.method import FirstStage, Moments, combine_fits
from mhglm.methods.moments.summaries import Summaries, summarize_groups
from mhglm.methods.moments.weights import Reduced
from mhglm.methods.report import assemble, report
from mhglm.runtime import compilation
from mhglm.runtime.devices import on_accelerator, where_the_data_are
from mhglm.runtime.forking import refuse_after_fork
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import Static, inside_a_trace, is_traced


def summarize(data: Grouped, family: str | Family = "gaussian") -> Summaries:
    """Fits each group alone, by Firth's method. Parts of a data set may be summarised apart if they share no group.

    Join the parts with `jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)`. For nested levels
    a group is an innermost one, and all parts must use the same codes for the outer levels.

    Args:
        data: what `group` returns.
        family: as for `estimate`. A negative binomial needs a known shape.

    Returns:
        The groups' fits, for `combine`.

    Raises:
        InputError: for an unknown family or shape, or a response outside the family's range. Under a trace, that
            last is left for `combine` to report.

    Examples:
        >>> x, groups = np.column_stack([np.ones(6), [0.0, 1, 2, 5, 5, 7]]), np.array([0, 0, 0, 1, 1, 2])
        >>> mhglm.summarize(mhglm.group(x, (0,), np.arange(6.0), groups, 3)).rank.tolist()
        [2, 1, 1]
    """
    return summarize_groups(data, as_family(family))


def combine(
    summaries: Summaries, method: str | Moments = "moments", *, covariance: Any = "full", throw: bool = True
) -> Estimate:
    """The moment estimate from the groups' summaries.

    Args:
        summaries: what `summarize` returns, or several of them joined.
        method: "moments", or a `Moments` object.
        covariance, throw: as for `estimate`.

    Returns:
        What `estimate` gives for all the rows, but with a `loglik` only if the family is Gaussian.

    Raises:
        InputError: for any other method; and with `throw`, as `estimate` does.
        ConvergenceError: with `throw`, if a group's fit did not converge.
    """
    refuse_after_fork()
    moments = as_method(method)
    if not isinstance(summaries, Summaries):
        raise InputError(f"`summaries` is a {type(summaries).__name__}. Pass what `mhglm.summarize` returns.")
    if not isinstance(moments, Moments):
        raise InputError(f'`combine` takes only the method "moments": "{moments.name}" needs `estimate`.')
    result = _combine(summaries, moments, covariance)
    return raise_status(result) if throw else result


@where_the_data_are
def _combine(summaries: Summaries, moments: Moments, covariance: Any) -> Estimate:
    sizes, nested = summaries._widths[1:], summaries._outer_groups is not None
    blocks = Structure((), tuple(tuple(range(size)) for size in sizes), nested).with_covariance(covariance).blocks
    in_one_program = inside_a_trace(summaries) or on_accelerator()
    return (_combined_by_one_program if in_one_program else _combined)(summaries, moments, Static(blocks))


def _combined(summaries: Summaries, moments: Moments, blocks: Static) -> Estimate:
    data = _pseudo_rows(summaries)
    engine, specification = engine_for(data), specify(data.structure, summaries.family, moments, "full")
    specification = replace(specification, structure=replace(data.structure, blocks=blocks.value))
    status, tally = _totals(summaries, data.status)
    model = standardize(engine, specification.structure, Gaussian(), status, check_grouped(data))
    model = replace(model, totals=model.totals._replace(nobs=tally.nobs))
    reduced, total = engine.map(_as_reduced, [engine.shards], model)
    stage = FirstStage(reduced, total, tally, jnp.zeros(0, model.dtype))
    fitted = combine_fits(engine, stage, model, summaries.family, moments)
    return assemble(engine, *report(engine, fitted, model, specification), specification, data.num_groups)[0]


_combined_by_one_program = on_any_mesh(compilation.jit_heavy(_combined))


@compilation.jit_light
def _totals(summaries: Summaries, status: Array) -> tuple[Array, Tally]:
    return jnp.maximum(status, jnp.max(summaries._status)), summaries._tally.summed()


def _as_reduced(shard: Shard, model: WorkingModel) -> tuple[Reduced, Array]:
    rows = whiten(shard, model)
    information = products_of(rows, ExactSites().sites(rows, model), model)
    return Reduced(information, rows), information.total


def _pseudo_rows(summaries: Summaries) -> Grouped:
    """A linear model with the summaries' information, and one tile for each group."""
    xp: Any = jnp if is_traced(summaries) else np  # JAX would compile each operation, and keep it.
    summaries = jax.tree.map(xp.asarray, summaries)
    size, width = summaries.effects.shape
    root = summaries.root.reshape(-1, width)
    x, *z = xp.split(root, np.cumsum(summaries._widths)[:-1].tolist(), axis=1)
    groups = [*(xp.repeat(codes, width) for codes in summaries._outer.T), np.repeat(np.arange(size), width)]
    levels = (z, groups, [*(summaries._outer_groups or ()), size])
    z, groups, num_groups = levels if summaries._outer_groups is not None else (value[0] for value in levels)
    weights = (xp.arange(width, dtype=np.int32)[None] < summaries.rank[:, None]).astype(root.dtype).ravel()
    return arrange(read_arguments(x, z, summaries.effects.ravel(), groups, num_groups, weights, None), width)
