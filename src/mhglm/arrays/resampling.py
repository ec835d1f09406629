"""The parametric bootstrap."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mhglm.arrays.estimation import sizes_of
from mhglm.arrays.lanes import lanes_for, over_lanes, runs_abreast
from mhglm.arrays.thresholds import with_intercept, without_intercept
from mhglm.data import layout
from mhglm.data.arguments import is_count
from mhglm.data.products import combine_columns, random_part
from mhglm.data.tiles import Grouped, Shard, check_grouped, one_stack
from mhglm.errors import InputError, Status, worst_status
from mhglm.families.base import Family
from mhglm.families.composite import Composite
from mhglm.families.predictors import MAIN, Distribution
from mhglm.families.weights import copies_of, is_written_out
from mhglm.linalg.dense import dot
from mhglm.linalg.factorizations import symmetric_root
from mhglm.lmm.model import rows_of
from mhglm.methods.base import Specification
from mhglm.methods.composites import at_values, composite_of
from mhglm.methods.estimate import Estimate, fitted_family, start_at
from mhglm.methods.report import run
from mhglm.runtime import compilation
from mhglm.runtime.batching import even_batches, unbatched
from mhglm.runtime.devices import on_accelerator, where_the_data_are
from mhglm.runtime.engines import Traced
from mhglm.runtime.host_batches import batch_by_batch
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import Static, inside_a_trace, is_traced


def bootstrap(
    key: PRNGKeyArray, data: Grouped, fit: Estimate, replicates: int = 200, *, batch_size: int | None = None
) -> Estimate:
    """Draws new random effects and responses from `fit` for the rows of `data`, and fits each draw as `fit` was.

    A weight that counts rows stands for so many draws. But for the Poisson and the binomial, it must not be traced.

    Args:
        key: a JAX random key.
        data: what `group` returned.
        fit: one estimate from `data`.
        replicates: how many draws.
        batch_size: how many are fitted at once; by default what suits the model on each core of a CPU, and on an
            accelerator as many as its memory has room for.

    Returns:
        An `Estimate` whose arrays have the replicates as their first axis; `random` and `random_var` are None. A failed
        replicate raises no error: check `status`.

    Raises:
        InputError: if `fit` is not from `data`, a count is not positive, or the family has no distribution.

    Examples:
        >>> import jax
        >>> x = np.column_stack([np.ones(180), sleepstudy["Days"]])
        >>> subjects, _ = sleepstudy["Subject"].factorize()
        >>> data = mhglm.group(x, (0, 1), sleepstudy["Reaction"], subjects, num_groups=18)
        >>> replicates = mhglm.bootstrap(jax.random.key(0), data, mhglm.estimate(data, method="moments"), 500)
        >>> round(float(replicates.fixed[:, 1].std()), 1)
        1.5
    """
    check_grouped(data)
    structure = data.structure
    if (
        not isinstance(fit, Estimate)
        or np.shape(fit.fixed) != (len(structure.fixed),)
        or sum(fit.blocks) != len(structure.free)
    ):
        raise InputError("`fit` must be one estimate from `data`.")
    return _bootstrap(data, key, fit, replicates, batch_size)


@where_the_data_are
def _bootstrap(data: Grouped, key: PRNGKeyArray, fit: Estimate, replicates: int, batch_size: int | None) -> Estimate:
    data = written_out(data, fit.family)
    if not (inside_a_trace((key, data, fit)) or on_accelerator()):
        return _as_shown(key, data, fit, Static((replicates, batch_size)))
    return _shown_by_one_program(key, data, fit, Static(_counts(data, replicates, batch_size)))


def written_out(data: Grouped, family: Family) -> Grouped:
    """With as many rows as the weights count, if they must be drawn one by one. Each tile is repeated as it needs."""
    known = [(stack.weights, stack.tree) for stack in data.stacks]
    if data.stacks[0].weights is None or not is_written_out(family) or is_traced(known):
        return data
    weights, tree = jax.tree.map(lambda *leaves: np.concatenate(leaves), *known)
    if (copies := copies_of(weights)).max() <= 1:
        return data
    repeats = np.maximum(copies.max(axis=-1), 1)
    repeats[:, -1] += repeats.sum(axis=1).max() - repeats.sum(axis=1)  # All shards have one shape.
    shard, tile = np.arange(len(repeats))[:, None], np.array([np.repeat(np.arange(len(own)), own) for own in repeats])
    turn = np.arange(tile.shape[1]) - (np.cumsum(repeats, axis=1) - repeats)[shard, tile]
    shares = np.where(turn[..., None] < copies[shard, tile], (weights / np.maximum(copies, 1))[shard, tile], 0)
    whole = one_stack(data.stacks)
    y, offset, fill, owner, crossed = jax.tree.map(
        lambda leaf: leaf[shard, tile], (whole.y, whole.offset, whole.fill, tree.owner, tree.crossed)
    )
    columns = jnp.where((shares > 0)[:, None], jnp.moveaxis(whole.columns[shard, :, tile], 2, 1), 0)
    tree = tree._replace(owner=owner, crossed=crossed)
    return replace(data, stacks=(Shard._make([columns, y, shares.astype(weights.dtype), offset, fill, tree]),))


def _as_shown(key: PRNGKeyArray, data: Grouped, fit: Estimate, counts: Static) -> Estimate:
    return without_intercept(resample(key, with_intercept(data, fit.family), _with_no_shift(fit), *counts.value))


_shown_by_one_program = on_any_mesh(compilation.jit_heavy(_as_shown))


def _with_no_shift(fit: Estimate) -> Estimate:
    """An ordinal fit with an intercept of zero, which draws the same responses."""
    return fit if not fit._hides_intercept else replace(fit, fixed=jnp.pad(fit.fixed, (1, 0)))


def resample(
    key: PRNGKeyArray, data: Grouped, fit: Estimate, replicates: int, batch_size: int | None = None
) -> Estimate:
    """`bootstrap`, for a model as it is fitted."""
    counts = _counts(data, replicates, batch_size)
    if inside_a_trace((key, data, fit)) or on_accelerator():
        return _in_one_program(key, data, fit, Static(counts))
    specification, is_given = _specification(data, fit), Static(batch_size is not None)
    size = counts[1] if is_given.value else lanes_for(data.stacks, specification)

    def work(numbers: np.ndarray, own: tuple[PRNGKeyArray, Grouped, Estimate]) -> Estimate:
        return _replicates(own[0], numbers, *own[1:], is_given)

    may_be_short = not (is_given.value or runs_abreast(specification))
    return jax.device_put(batch_by_batch(work, (key, data, fit), counts[0], size, may_be_short=may_be_short))


def _counts(data: Grouped, replicates: int, batch_size: int | None) -> tuple[int, int]:
    """In all, and in a batch of one program. A CPU compiles a single fit much sooner."""
    for name, value in (("replicates", replicates), ("batch_size", 1 if batch_size is None else batch_size)):
        if not is_count(value):
            raise InputError(f"`{name}` is {value!r}. Use a positive integer.")
    batch_size = batch_size or (layout.replicates_at_once(data.stacks) if on_accelerator() else 1)
    return int(replicates), int(min(batch_size, replicates))


def _specification(data: Grouped, fit: Estimate) -> Specification:
    structure = replace(data.structure, blocks=fit.blocks)
    if not fit._is_composite:
        return Specification(structure, fit.family, fit.method)
    if fit.predictors and fit.predictors.is_censored:
        raise InputError("The bootstrap cannot draw censored responses, since the model does not say which would be.")
    mean = fit.mean and fit.mean.value
    return Specification(
        structure, composite_of(structure, fit.family, mean, start_at(fit), **sizes_of(data)), fit.method
    )


@compilation.jit_heavy
def _in_one_program(key: PRNGKeyArray, data: Grouped, fit: Estimate, counts: Static) -> Estimate:
    found = jax.lax.map(lambda numbers: _replicates(key, numbers, data, fit, Static(True)), even_batches(*counts.value))
    return unbatched(found, counts.value[0])


@compilation.jit_heavy
def _replicates(key: PRNGKeyArray, numbers: Any, data: Grouped, fit: Estimate, abreast: Static) -> Estimate:
    """Side by side if `abreast` says so, and otherwise as suits the model."""
    specification = _specification(data, fit)
    covs = fit.random_cov if isinstance(fit.random_cov, tuple) else (fit.random_cov,)
    shards = one_stack(data.stacks)

    def replicate(number: Array) -> Estimate:
        for_rows, *keys = jax.random.split(jax.random.fold_in(key, number), 1 + len(covs))
        effects = list(map(partial(_draw_effects, dtype=shards.y.dtype), keys, covs, data.num_groups))
        y, impossible = jax.lax.map(
            lambda pair: _draw_responses(pair[0], pair[1], effects, fit, specification),
            (jax.random.split(for_rows, len(shards.y)), shards),
        )
        problems = {Status.RESPONSE_OUT_OF_RANGE: jnp.any(impossible)}
        if shards.weights is not None and is_written_out(fit.family):
            problems[Status.WEIGHTS_NOT_KNOWN] = jnp.any(jnp.rint(shards.weights) > 1)
        status = jnp.maximum(data.status, worst_status(problems))
        found, _ = run(Traced(shards._replace(y=y)), specification, status, shards.y.dtype, data.num_groups)
        return replace(found, random=None, random_var=None, family=fit.family, mean=fit.mean)

    if len(numbers) == 1:
        return jax.tree.map(lambda leaf: leaf[None], replicate(numbers[0]))
    if abreast.value:
        return jax.vmap(replicate)(numbers)
    return over_lanes(replicate, numbers, numbers[-1] - numbers[0] + 1, specification)


def _draw_effects(key: PRNGKeyArray, cov: Array, count: int, dtype: np.dtype) -> Float[Array, "q count"]:
    """The root is taken of the correlations, so that no column's units cost another its digits.

    It is the symmetric one: eigenvectors flip with the rounding, and would give each device its own draws.
    """
    scale = jnp.sqrt(jnp.diagonal(cov))
    safe = jnp.where(scale > 0, scale, 1)
    root = scale[:, None] * symmetric_root(jax.lax.stop_gradient(cov / safe[None] / safe[:, None]))
    return dot(root, jax.random.normal(key, (len(cov), count), dtype))


def _draw_responses(
    key: PRNGKeyArray, shard: Shard, effects: list[Array], fit: Estimate, specification: Specification
) -> tuple[Array, Array]:
    """A shard's responses, and whether some row's predictor has no mean."""
    tree, live, structure, link = shard.tree, shard.live, specification.structure, fit.family.functions
    tiled = [effects[level][:, codes] for level, codes in zip(structure.tiled, tree.codes, strict=True)]

    def random(stored: Array) -> Array:
        columns = [stored[np.array(own)] for own in structure.random]
        return random_part(tiled, [effects[level] for level in structure.others], columns, tree, structure)

    if isinstance(family := specification.family, Composite):
        family = replace(at_values(family, fit.fixed, fit.parameters), base=fit.family)
        family, owners = family._on(rows_of(shard, None, family).covariates), np.array(structure.owners or [MAIN])
        stored = shard.columns[: structure.width]
        etas = [random(jnp.where(owners[:, None, None] == name, stored, 0)) for name in family.varying]
        found = family.distribution_at(family.channels_at(etas))
    else:
        eta = combine_columns(fit.fixed[None], shard.columns[np.array(structure.fixed, int)])[0]
        eta += 0 if shard.offset is None else shard.offset
        found = Distribution(fitted_family(fit), eta + random(shard.columns), fit.dispersion)
    usable = live & link.in_range(found.eta) & jnp.isfinite(found.eta)
    weights = jnp.ones_like(found.eta) if shard.weights is None else jnp.where(live, shard.weights, 1)
    y = found._replace(eta=jnp.where(usable, found.eta, link.sign or 1)).sample(key, weights)
    return jnp.where(usable, y, 1), jnp.any(live & ~usable)
