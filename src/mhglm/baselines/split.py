"""Fit random subsets of the rows apart, and average."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.algebra import dot, einsum
from ..core.arguments import Arguments, Source
from ..core.basis import Setting
from ..core.engines import Engine, Traced
from ..core.estimation import run
from ..core.factorizations import upper_inverse
from ..core.grouping import arrange
from ..core.methods import Method
from ..core.report import Fitted
from ..core.result import Estimate
from ..core.sites import Parameters
from ..core.tiles import one_stack
from .common import fitted_at, shuffled_rows, without_derivative
from .laplace import Laplace


@dataclass(frozen=True)
class Split(Method):
    """The paper's "glmer split": the mean of `Laplace` fits to random subsets of the rows.

    A group's effects are averaged over the subsets that have rows of it. If any subset's fit fails, so does
    the whole. The standard errors are those that an efficient fit would have, and there is no log-likelihood.

    Attributes:
        subsets: how many.
        order, tolerance, max_steps: those of `Laplace`. The paper's order is 0.
        seed: of the split.
    """

    subsets: int = 10
    order: int = 0
    tolerance: float | None = None
    max_steps: int = 500
    seed: int = 0
    name: ClassVar = "split"
    has_likelihood: ClassVar = False
    takes_nesting: ClassVar = False
    needs_one_program: ClassVar = True
    takes_mesh: ClassVar = False

    def __post_init__(self) -> None:
        self.require_counts("subsets")
        self.require_counts("seed", least=0)
        self._each()

    def _each(self) -> Laplace:
        return Laplace(1, self.order, self.tolerance, self.max_steps)

    def fit(self, engine: Engine, setting: Setting) -> Fitted:
        engine, basis = without_derivative(engine), setting.basis
        fits, present = _fit_subsets(engine, setting, self)
        to_fixed, to_random = upper_inverse(basis.fixed_back), upper_inverse(basis.random_back)
        dispersion, cov, random = jnp.mean(fits.dispersion), *jax.tree.leaves((fits.random_cov, fits.random))
        point = Parameters(
            dot(to_fixed, jnp.mean(fits.fixed, axis=0)) - basis.origin,
            setting.structure.pack(dot(to_random, dot(jnp.mean(cov, axis=0), to_random.T))) / dispersion,
            jnp.log(dispersion),
            jnp.zeros_like(dispersion) if fits.shape is None else jnp.mean(1 / fits.shape),
            None,
        )
        means = einsum("smj,ij->mi", random, to_random) / jnp.maximum(jnp.sum(present, axis=0), 1)[:, None]
        means = means.reshape(len(engine.shards.y), -1, len(to_random))
        return fitted_at(
            engine, setting, point, means, jnp.maximum(setting.status, jnp.max(fits.status)), jnp.sum(fits.steps)
        )


def _fit_subsets(engine: Engine, setting: Setting, method: Split) -> tuple[Estimate, Array]:
    """The fits, stacked, with a slot of any shard as a group; and which slots each subset has rows of."""
    shards = engine.shards
    count, _, length = shards.y.shape
    slots = count * shards.tree.slots
    weights = (jnp.arange(length) < shards.fill[..., None]) * (
        jnp.ones_like(shards.y) if shards.weights is None else shards.weights
    )
    owner = shards.tree.owner + shards.tree.slots * jnp.arange(count, dtype=jnp.int32)[:, None]
    codes, order = jnp.repeat(owner.ravel(), length), shuffled_rows(weights.ravel() > 0, method.seed)
    dealt = jnp.pad(order, (0, -len(order) % method.subsets), constant_values=len(order)).reshape(-1, method.subsets).T

    def fit(index: Array) -> tuple[Estimate, Array]:
        def take(values: Array) -> Array:
            return jnp.take(values.ravel(), index, mode="fill", fill_value=0)

        columns: list[Source] = [(take(column), None) for column in jnp.moveaxis(shards.columns, 1, 0)]
        offset, mine, own_weights = (None if shards.offset is None else take(shards.offset), take(codes), take(weights))
        data = arrange(
            Arguments(columns, take(shards.y), own_weights, offset, [mine], (slots,), setting.structure, setting.dtype)
        )
        found, _ = run(
            Traced(one_stack(data.stacks)),
            setting.structure,
            setting.family,
            method._each(),
            data.status,
            setting.dtype,
            (slots,),
        )
        return found, jnp.zeros(slots, bool).at[mine].max(own_weights > 0)

    return jax.lax.map(fit, dealt)
