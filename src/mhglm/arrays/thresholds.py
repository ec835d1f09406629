"""An ordinal model as the user has it, and as it is fitted: with an intercept, and thresholds of mean zero."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Grouped, Shard
from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.ordinal import MOST_CATEGORIES, Ordinal, with_categories_of
from mhglm.methods.estimate import Estimate
from mhglm.runtime import compilation
from mhglm.runtime.devices import device_of, on_accelerator, where_the_data_are
from mhglm.runtime.tracing import host_or_traced, inside_a_trace, is_staging, is_traced


@where_the_data_are
def with_categories(family: Family, data: Grouped) -> Family:
    """If an ordinal family names none, those that occur."""
    if not isinstance(family, Ordinal) or family.categories is not None:
        return family
    if is_traced([(stack.y, stack.weights, stack.fill) for stack in data.stacks]) or jax.process_count() > 1:
        raise InputError(
            "The responses are traced, or in several processes, so their categories cannot be counted. Name them, as "
            "in mhglm.Ordinal(categories=range(1, 6))."
        )
    return with_categories_of(family, np.concatenate(list(map(_distinct_responses, data.stacks))))


def _distinct_responses(stack: Shard) -> np.ndarray:
    if not (on_accelerator() and device_of(stack.y)) or is_staging():
        return np.unique(np.asarray(stack.y)[_live(stack, np)])
    found = jax.device_get(_first_responses(stack._replace(columns=None, offset=None)))
    return found[np.isfinite(found)]


@compilation.jit_heavy
def _first_responses(stack: Shard) -> Array:
    """One more of the distinct ones than a family may have, or else infinities after them."""
    return jnp.unique(jnp.where(_live(stack, jnp), stack.y, jnp.inf), size=MOST_CATEGORIES + 1, fill_value=jnp.inf)


def _live(stack: Shard, xp: Any) -> Any:
    if stack.weights is not None:
        return xp.asarray(stack.weights) > 0
    return xp.arange(stack.y.shape[-1], dtype=np.int32)[None, None] < xp.asarray(stack.fill)[..., None]


def with_intercept(data: Grouped, family: Family) -> Grouped:
    """As the first fixed column of an ordinal model. A random intercept that is stored already can serve."""
    if not isinstance(family, Ordinal) or data.structure.predictors is not None:
        return data
    structure, xp = data.structure, jnp if inside_a_trace(data) else np
    known = range(0 if xp is jnp else structure.width)
    place = next((j for j in known if all(_is_ones(stack, j) for stack in data.stacks)), structure.width)

    def extended(stack: Shard) -> Shard:
        ones = _live(stack, xp).astype(stack.y.dtype)
        return stack._replace(columns=xp.concatenate([stack.columns, ones[:, None]], axis=1))

    stacks = data.stacks if place < structure.width else tuple(map(extended, data.stacks))
    return Grouped(stacks, data.status, replace(structure, fixed=(place, *structure.fixed)), data.num_groups)


def _is_ones(stack: Shard, column: int) -> bool:
    return np.array_equal(np.asarray(stack.columns)[:, column], _live(stack, np))


def without_intercept(estimate: Estimate) -> Estimate:
    """Of one fit or a batch. An ordinal model's intercept is taken from its thresholds."""
    if not estimate._hides_intercept or estimate.joint_cov is None:
        return estimate
    parts = estimate.fixed, estimate.fixed_cov, estimate.thresholds, estimate.joint_cov
    fixed, fixed_cov, thresholds, joint = map(host_or_traced, parts)
    is_threshold = np.arange(1, joint.shape[-1]) >= fixed.shape[-1]
    for _ in range(2):
        shift = is_threshold.astype(joint.dtype).reshape((1,) * (joint.ndim - 1) + (-1,))
        joint = (joint[..., 1:] - joint[..., :1] * shift).mT
    fields = {
        "fixed": fixed[..., 1:],
        "fixed_cov": fixed_cov[..., 1:, 1:],
        "thresholds": thresholds - fixed[..., :1],
        "joint_cov": joint,
    }
    if estimate.fixed_df is not None:
        fields |= {name: host_or_traced(getattr(estimate, name))[..., 1:] for name in ("fixed_se", "fixed_df")}
    return replace(estimate, **(jax.device_put(fields) if isinstance(estimate.fixed, jax.Array) else fields))
