"""Fit random subsets of the rows apart, and average."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.baselines.common import fitted_at, shuffled_rows, without_derivative
from mhglm.baselines.laplace import Laplace
from mhglm.data.arguments import Arguments, Source
from mhglm.data.grouping import arrange
from mhglm.data.tiles import one_stack
from mhglm.families.parameters import Named
from mhglm.linalg.dense import dot, einsum
from mhglm.linalg.factorizations import upper_inverse
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.solver import Fitted
from mhglm.methods.base import Method, Specification, require_counts
from mhglm.methods.estimate import Estimate
from mhglm.methods.report import run
from mhglm.pickling import stable_pickle
from mhglm.runtime.engines import Engine, Traced


@stable_pickle
@dataclass(frozen=True)
class Split(Method):
    """The paper's "glmer split": the mean of `Laplace` fits to random subsets of the rows.

    A group's effects are averaged over the subsets that have rows of it. The status is the worst of the subsets',
    so one that is separated gives a warning. The standard errors are those that an efficient fit would have, and
    there is no log-likelihood.

    Args:
        subsets: how many.
        order, tolerance, max_steps: those of `Laplace`. The paper's order is 0.
        seed: of the split.

    Raises:
        InputError: for a value out of range. A fit raises it where `Laplace` would.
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
        require_counts(self, "subsets")
        require_counts(self, "seed", least=0)
        self._each()

    def _each(self) -> Laplace:
        return Laplace(1, self.order, self.tolerance, self.max_steps)

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        engine, basis = without_derivative(engine), model.basis
        fits, present = _fit_subsets(engine, model, self)
        to_fixed, to_random = upper_inverse(basis.fixed_back), upper_inverse(basis.random_back)
        dispersion, cov, random = jnp.mean(fits.dispersion), *jax.tree.leaves((fits.random_cov, fits.random))
        theta_of = partial(model.family.own_parameters.from_named, dtype=model.dtype)
        thetas = jax.vmap(theta_of, axis_size=self.subsets)(Named.of(fits))
        point = Parameters(
            dot(to_fixed, jnp.mean(fits.fixed, axis=0)) - basis.origin,
            model.structure.pack(dot(to_random, dot(jnp.mean(cov, axis=0), to_random.T))) / dispersion,
            jnp.log(dispersion),
            jnp.mean(thetas, axis=0),
        )
        means = (
            einsum("smj,ij->mi", random, to_random)
            / jnp.maximum(jnp.sum(present, axis=0, dtype=model.dtype), 1)[:, None]
        )
        means = means.reshape(len(engine.shards.y), -1, len(to_random))
        status = jnp.maximum(model.status, jnp.max(fits.status))
        return fitted_at(engine, model, point, means, status, jnp.sum(fits.steps), prior=status > 0)


def _fit_subsets(engine: Engine, model: WorkingModel, method: Split) -> tuple[Estimate, Array]:
    """The fits, stacked, with a slot of any shard as a group; and which slots each subset has rows of."""
    shards = engine.shards
    count, _, length = shards.y.shape
    slots = count * shards.tree.slots
    weights = jnp.where(shards.filled, jnp.ones_like(shards.y) if shards.weights is None else shards.weights, 0)
    owner = shards.tree.owner + shards.tree.slots * jnp.arange(count, dtype=jnp.int32)[:, None]
    codes, order = jnp.repeat(owner.ravel(), length), shuffled_rows(weights.ravel() > 0, method.seed)
    dealt = jnp.pad(order, (0, -len(order) % method.subsets), constant_values=len(order)).reshape(-1, method.subsets).T

    def fit(index: Array) -> tuple[Estimate, Array]:
        def take(values: Array) -> Array:
            return jnp.take(values.ravel(), index, mode="fill", fill_value=0)

        columns: list[Source] = [(take(column), None) for column in jnp.moveaxis(shards.columns, 1, 0)]
        offset, mine, own_weights = (None if shards.offset is None else take(shards.offset), take(codes), take(weights))
        data = arrange(
            Arguments.of(columns, take(shards.y), own_weights, offset, [mine], (slots,), model.structure, model.dtype)
        )
        specification = Specification(model.structure, model.family, method._each())
        found, _ = run(Traced(one_stack(data.stacks)), specification, data.status, model.dtype, (slots,))
        return found, jnp.zeros(slots, bool).at[mine].max(own_weights > 0)

    return jax.lax.map(fit, dealt)
