"""Stochastic gradient ascent of the regularised h-likelihood, as in the paper's appendix E."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from mhglm.baselines.common import fitted_at, shuffled_rows, without_derivative
from mhglm.data.products import combine_columns
from mhglm.data.tiles import Grouped, Shard, check_grouped, one_stack
from mhglm.errors import InputError, Status, raise_for
from mhglm.families.base import Family
from mhglm.families.names import as_family
from mhglm.linalg.dense import dot
from mhglm.lmm.basis import standardize
from mhglm.lmm.model import Parameters, WorkingModel, random_columns, whiten
from mhglm.lmm.solver import Fitted
from mhglm.methods.base import Method, Specification, require_counts, specify
from mhglm.methods.moments.group_fits import pilot_theta
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.devices import by_platform, where_the_data_are
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.segments import sum_by


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


@stable_pickle
@dataclass(frozen=True)
class SGD(Method):
    """The h-likelihood with the penalty λ|u|²/2 on the effects of standardised predictors.

    It runs for a set number of epochs, with no test of convergence, and has no log-likelihood. Its
    `random_cov` is the one that the penalty implies.

    Args:
        penalty: λ. With None it is chosen among `candidates` by cross-validation; see `choose_penalty`.
        epochs: by default the paper's 30 for Gaussian data and 100 otherwise.
        batch_size: rows whose gradients are added before a step. The paper's is 1.
        rate: the first learning rate, times N for the fixed effects and times n for a group of n rows.
        folds: of the cross-validation, which splits the rows.
        seed: of the order of the rows.

    Raises:
        InputError: for a value out of range. A fit raises it for nested levels or an inverse link.
    """

    penalty: float | None = None
    epochs: int | None = None
    batch_size: int = 256
    rate: float = 0.1
    candidates: Sequence[float] = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
    folds: int = 3
    seed: int = 0
    name: ClassVar = "sgd"
    has_likelihood: ClassVar = False
    takes_nesting: ClassVar = False
    needs_one_program: ClassVar = True
    takes_mesh: ClassVar = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "candidates", tuple(np.ravel(self.candidates).tolist()))
        require_counts(self, "batch_size", *(["epochs"] if self.epochs is not None else []))
        require_counts(self, "folds", least=2)
        require_counts(self, "seed", least=0)
        values = (self.rate, 1 if self.penalty is None else self.penalty, *self.candidates)
        if not self.candidates or not all(map(_is_positive, values)):
            raise InputError("`penalty`, `rate` and all `candidates` must be positive numbers.")

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        engine = without_derivative(engine)
        task = _task(engine, model, self)
        penalty = _cross_validate(task, self) if self.penalty is None else jnp.asarray(self.penalty, model.dtype)
        fixed, random = _ascend(task, jnp.ones_like(task.table.y), penalty, self)
        dispersion = jnp.ones((), model.dtype)
        if model.family.has_dispersion:
            misfit = task.table.weights * task.family.pearson(task.table.y, task.predict(fixed, random, task.table))
            dispersion = (jnp.sum(misfit) + penalty * jnp.sum(random**2)) / model.nobs
        cov = model.structure.pack(jnp.eye(random.shape[1], dtype=random.dtype)) / penalty
        point = Parameters(fixed, cov, jnp.log(dispersion), task.theta)
        means = random.reshape(len(engine.shards.y), -1, random.shape[1])
        return fitted_at(engine, model, point, means, model.status, np.int32(_epochs(self, model.family)))


def choose_penalty(data: Grouped, family: str | Family = "gaussian", method: SGD | None = None) -> float:
    """Cross-validates SGD's penalty, so that the choice can be timed and used apart.

    Args:
        data: what `mhglm.group` returns.
        family: as for `mhglm.estimate`.
        method: its `candidates`, `folds` and other options; by default `SGD()`.

    Returns:
        The candidate with the least held-out deviance.

    Raises:
        InputError: where `mhglm.estimate` would.
    """
    method = method or SGD()
    check_grouped(data)
    penalty, status = _chosen_penalty(data, specify(data.structure, as_family(family), method, "full"), method)
    raise_for(Status(int(status)))
    return float(penalty)


@where_the_data_are
@compilation.jit_heavy
def _chosen_penalty(data: Grouped, specification: Specification, method: SGD) -> tuple[Array, Array]:
    engine = Traced(one_stack(data.stacks))
    model = standardize(engine, specification.structure, specification.family, data.status, engine.shards.y.dtype)
    return _cross_validate(_task(engine, model, method), method), model.status


class _Table(NamedTuple):
    x: Float[Array, "*rows p"]
    z: Float[Array, "*rows q"]
    y: Array
    weights: Array
    offset: Array
    slot: Array


class _Task(NamedTuple):
    table: _Table  # as (batches, batch size), shuffled, with the padding last
    slots: int
    theta: Array
    model: WorkingModel

    @property
    def family(self) -> Family:
        return self.model.family.with_parameters(self.theta)

    def predict(self, fixed: Array, random: Array, table: _Table) -> Array:
        return dot(table.x, fixed) + jnp.sum(table.z * random[table.slot], axis=-1) + table.offset


def _epochs(method: SGD, family: Family) -> int:
    return method.epochs or (30 if family.is_linear else 100)


def _as_table(shard: Shard, model: WorkingModel) -> tuple[_Table, None]:
    rows = whiten(shard, model)
    x, z = (
        jnp.moveaxis(columns, 0, -1)
        for columns in (combine_columns(model.basis.fixed.T, rows.columns), random_columns(rows, model))
    )
    offset, slot = (jnp.broadcast_to(values, rows.y.shape) for values in (rows.offset, rows.tree.owner[:, None]))
    return _Table(x, z, rows.y, rows.weights, offset, slot), None


def _task(engine: Engine, model: WorkingModel, method: SGD) -> _Task:
    if model.family.functions.sign:
        raise InputError(
            f"SGD cannot keep the predictor within the {model.family.link} link's range. Use the log link."
        )
    table, _ = engine.map(_as_table, [engine.shards], model)
    shards, slots = len(table.y), engine.shards.tree.slots
    table = table._replace(slot=table.slot + slots * jnp.arange(shards, dtype=jnp.int32)[:, None, None])
    size = table.y.size
    order = shuffled_rows(table.weights.ravel() > 0, method.seed)
    order = jnp.pad(order, (0, -size % method.batch_size), constant_values=size).reshape(-1, method.batch_size)

    def take(values: Array, fill: int = 0) -> Array:
        return jnp.take(values.reshape(size, *values.shape[3:]), order, axis=0, mode="fill", fill_value=fill)

    table = jax.tree.map(take, table)._replace(y=take(table.y, 1))
    return _Task(table, shards * slots, jnp.asarray(pilot_theta(engine, model)), model)


def _ascend(task: _Task, used: Array, penalty: Array, method: SGD) -> tuple[Array, Array]:
    """The fixed and random effects from the rows where `used` is 1."""
    table, family, dtype = task.table, task.family, task.model.dtype
    used = jnp.where(table.weights > 0, used, 0)
    counts = jnp.maximum(sum_by(used, table.slot, task.slots), 1)
    nobs, sizes = jnp.maximum(jnp.sum(used), 1), counts[table.slot]
    batches = -(-task.model.totals.nobs // method.batch_size).astype(jnp.int32)
    # The paper's rates suit a curvature of at most 1 a row. Large counts or weights need smaller ones.
    curvature = table.weights * family.information(
        family.functions.of_mean(family.start_mean(table.y, jnp.where(used > 0, table.weights, 1)))
    )
    total = jnp.sum(used * curvature)
    rate = method.rate / jnp.maximum(jnp.sum(used * curvature**2) / jnp.where(total > 0, total, 1), 1)

    def fixed_rate(count: Any) -> Array:
        return rate / nobs / (1 + rate * count.astype(dtype) / jnp.maximum(batches, 1).astype(dtype) / nobs)

    optimizer = optax.sgd(fixed_rate)

    def run_epoch(epoch: Array, state: tuple) -> tuple:
        order = shuffled_rows(jnp.arange(len(used), dtype=batches.dtype) < batches, method.seed + 1 + epoch)

        def step(k: Array, state: tuple) -> tuple:
            fixed, random, memory = state
            batch, mask, size = jax.tree.map(lambda values: values[order[k]], (table, used, sizes))
            slope = mask * batch.weights * family.derivatives(batch.y, task.predict(fixed, random, batch))[1]
            update, memory = optimizer.update(-dot(slope, batch.x), memory)
            rates = mask * rate / size / (1 + rate * penalty * epoch.astype(dtype) / size)
            # No step may shrink past zero, however large the penalty.
            shrink = jnp.minimum(rates * penalty, 1) / size
            move = (rates * slope)[:, None] * batch.z - shrink[:, None] * random[batch.slot]
            moved = by_platform(  # A CPU's scatter is in order already, and touches only the batch's groups.
                lambda: random.at[batch.slot].add(move, mode="promise_in_bounds"),
                lambda: random + sum_by(move, batch.slot, task.slots),
            )
            return optax.apply_updates(fixed, update), moved, memory

        return jax.lax.fori_loop(0, batches, step, state)

    fixed = jnp.zeros(table.x.shape[-1], dtype)
    start = fixed, jnp.zeros((task.slots, table.z.shape[-1]), dtype), optimizer.init(fixed)
    return jax.lax.fori_loop(np.int32(0), np.int32(_epochs(method, family)), run_epoch, start)[:2]


def _cross_validate(task: _Task, method: SGD) -> Array:
    table = task.table
    fold = jnp.arange(table.y.size).reshape(table.y.shape) % method.folds

    def held_out_loglik(held: Array, penalty: Array) -> Array:
        eta = task.predict(*_ascend(task, (fold != held).astype(table.y.dtype), penalty, method), table)
        return jnp.sum(jnp.where(fold == held, table.weights * task.family.kernel(table.y, eta), 0))

    candidates = jnp.asarray(method.candidates, table.y.dtype)
    scores = jax.lax.map(lambda held: jax.vmap(held_out_loglik, (None, 0))(held, candidates), jnp.arange(method.folds))
    return candidates[jnp.argmax(jnp.nan_to_num(jnp.sum(scores, axis=0), nan=-jnp.inf))]
