"""The parametric bootstrap."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .algebra import dot
from .arguments import is_count
from .engines import Traced
from .estimation import dtype_of, require_single, run
from .factorizations import square_root
from .result import Estimate
from .status import InputError, Status
from .tiles import Grouped, Shard, combine_columns, linear_form, one_stack, spread

_BATCH_VALUES = 1 << 20


def bootstrap(
    key: PRNGKeyArray, data: Grouped, fit: Estimate, replicates: int = 200, *, batch_size: int | None = None
) -> Estimate:
    """Draws new random effects and responses from `fit` for the rows of `data`, and fits each draw as `fit` was.

    Returns an `Estimate` whose arrays have the replicates as their first axis; `random` and `random_var` are
    None. No error is raised for a failed replicate: check `status`. `batch_size` replicates are fitted at
    once, by default as many as hold about a million values.
    """
    require_single(data)
    structure = data.structure
    if (
        not isinstance(fit, Estimate)
        or np.shape(fit.fixed) != (len(structure.fixed),)
        or sum(fit.blocks) != len(structure.free)
    ):
        raise InputError("`fit` must be one estimate from `data`.")
    for name, value in (("replicates", replicates), ("batch_size", 1 if batch_size is None else batch_size)):
        if not is_count(value):
            raise InputError(f"`{name}` is {value!r}. Use a positive integer.")
    dtype_of(data)
    size = min(
        batch_size or max(_BATCH_VALUES // sum(stack.columns.size + stack.y.size for stack in data.stacks), 1),
        replicates,
    )
    batches = -(-replicates // size)
    numbers = np.arange(batches * -(-replicates // batches), dtype=np.int32).reshape(batches, -1)
    found = _replicate_all(key, numbers, data, fit)
    return jax.tree.map(lambda leaf: leaf.reshape(numbers.size, *leaf.shape[2:])[:replicates], found)


@jax.jit
def _replicate_all(key: PRNGKeyArray, numbers: Array, data: Grouped, fit: Estimate) -> Estimate:
    structure, shards = replace(data.structure, blocks=fit.blocks), one_stack(data.stacks)
    family = fit.family if fit.shape is None else fit.family.at(1 / fit.shape)
    covs = fit.random_cov if isinstance(fit.random_cov, tuple) else (fit.random_cov,)
    dtype = shards.y.dtype

    def root(cov: Array) -> Array:
        scale = jnp.sqrt(jnp.diagonal(cov))
        safe = jnp.where(scale > 0, scale, 1)
        return scale[:, None] * square_root(cov / safe / safe[:, None])

    def respond(key: PRNGKeyArray, shard: Shard, effects: list[Array]) -> tuple[Array, Array]:
        tree = shard.tree
        eta = combine_columns(fit.fixed[None], shard.columns[np.array(structure.fixed, int)])[0]
        eta += 0 if shard.offset is None else shard.offset
        for depth, (drawn, columns) in enumerate(zip(effects, structure.random, strict=True)):
            own = drawn[:, tree.codes[depth]]
            for parents in tree.parents[depth:]:
                own = spread(own, parents)
            eta += linear_form(own, shard.columns[np.array(columns)], tree)
        live = jnp.arange(eta.shape[1]) < shard.fill[:, None]
        usable = live & (eta > 0) if family.functions.positive else live
        weights = jnp.ones_like(eta) if shard.weights is None else jnp.where(live, shard.weights, 1)
        y = family.sample(key, family.functions.mean(jnp.where(usable, eta, 1)), weights, fit.dispersion)
        return jnp.where(usable, y, 1), jnp.any(live & ~usable)

    def replicate(number: Array) -> Estimate:
        for_rows, *keys = jax.random.split(jax.random.fold_in(key, number), 1 + len(covs))
        effects = [
            dot(root(cov), jax.random.normal(k, (len(cov), m), dtype))
            for k, cov, m in zip(keys, covs, data.num_groups, strict=True)
        ]
        y, impossible = jax.lax.map(
            lambda pair: respond(pair[0], pair[1], effects), (jax.random.split(for_rows, len(shards.y)), shards)
        )
        status = jnp.maximum(data.status, jnp.any(impossible).astype(jnp.int32) * int(Status.RESPONSE_OUT_OF_RANGE))
        found, _ = run(Traced(shards._replace(y=y)), structure, fit.family, fit.method, status, dtype, data.num_groups)
        return replace(found, random=None, random_var=None)

    return jax.lax.map(jax.vmap(replicate), numbers)
