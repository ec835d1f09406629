"""The exact likelihood at given parameters: ever finer rules, until two in a row agree."""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.linalg.dense import dot, epsilon
from mhglm.linalg.factorizations import at_least, eigh, symmetric_root
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.methods.base import Fitted, split_floats, zeros_if_failed
from mhglm.methods.conditional.outcome import outcome_at
from mhglm.methods.conditional.parameters import least_variance
from mhglm.methods.exact import passes
from mhglm.methods.exact.method import posterior_effects
from mhglm.methods.exact.point import Point
from mhglm.methods.exact.search import LOGLIK_ROUNDING, MOST_WAITS
from mhglm.methods.quadrature.density import nuisance_of, status_of_range
from mhglm.methods.quadrature.rules import ladder_for
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import choose, keeping_its_rule

# Times √M: two rules agree if their log-likelihoods are this close. The finer is some ten times closer to the truth.
_AGREEMENT = {1: 1e-8, 2: 1e-6, 3: 1e-4, 4: 1e-3}  # by dimensions, since a rung costs more in each
_FIRST_RUNG = {1: 2}  # Coarser rules are seldom as close as that.
_EIGENVALUE_ROUNDING = 16  # times ε and the trace


class _Climb(NamedTuple):
    groups: Local
    loglik: Array  # on the last rule, less the constant among the totals
    gap: Array  # from the rule before it; 0 if they agree
    rung: Array  # of the next pass; in the end, of the last
    waits: Array  # passes on this rung with misplaced nodes
    steps: Array
    running: Array
    of_range: Array  # the status that the rows' means call for

    @property
    def status(self) -> Array:
        return jnp.maximum(worst_status({Status.NOT_CONVERGED: ~jnp.isfinite(self.loglik + self.gap)}), self.of_range)


def integrate(engine: Engine, point: Parameters, model: WorkingModel) -> Fitted:
    found = _differentiable_climb(engine, point, model)
    # A log-likelihood that is off by δ has its maximum within 2 √δ standard errors of the true one.
    error = 2 * jnp.sqrt(jax.lax.stop_gradient(found.gap))
    outcome = outcome_at(point, found.loglik, found.status, found.steps, model)._replace(approximation_error=error)
    posteriors = engine.select(operator.attrgetter("posteriors"), found.groups)
    return Fitted(outcome, posterior_effects, [engine.shards, posteriors])


def along_eigenvectors(point: Parameters, model: WorkingModel) -> tuple[Parameters, WorkingModel]:
    """Coordinates in which the covariance is diagonal, and which have no derivative.

    A direction of no variance is then an axis of the product rule, and the rule's error along others stays out of it.
    """
    structure, basis, cov = model.structure, model.basis, model.structure.unpack(point.cov)
    axes = block_diag(*(eigh(cov[span, span])[1] for span in structure.spans))
    turned = basis._replace(
        random=dot(basis.random, axes),
        random_left=dot(axes.T, basis.random_left),
        random_back=dot(basis.random_back, axes),
    )
    return point._replace(cov=structure.pack(dot(axes.T, dot(cov, axes)))), replace(model, basis=turned)


def _point_of(parameters: Parameters, model: WorkingModel) -> Point:
    root = symmetric_root(jnp.exp(parameters.log_dispersion) * model.structure.unpack(parameters.cov))
    return Point(parameters.fixed, model.structure.pack(root), nuisance_of(parameters, model))


def _climb(engine: Engine, parameters: Parameters, model: WorkingModel) -> _Climb:
    point, levels = _point_of(parameters, model), model.structure.random_part
    dimensions = sum(levels.sizes)

    def step(last: _Climb) -> _Climb:
        groups, sums = engine.map(passes.searching_pass, [engine.shards, last.groups], point, last.rung, levels, model)
        gap = jnp.abs(sums.loglik - last.loglik)
        agree = gap <= _AGREEMENT[dimensions] * jnp.sqrt(model.num_groups[0]) + LOGLIK_ROUNDING * sums.rounding
        running = ~agree & (last.rung < ladder_for(dimensions).top)
        rung = last.rung + running.astype(jnp.int32)
        of_range = zero + status_of_range(sums.outside)
        climbed = _Climb(None, sums.loglik, jnp.where(agree, 0, gap), rung, zero, last.steps + 1, running, of_range)
        waited = last._replace(groups=None, waits=last.waits + 1, steps=last.steps + 1)
        return choose((sums.misplaced > 0) & (last.waits < MOST_WAITS), waited, climbed)._replace(groups=groups)

    zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, model.dtype)
    groups, _ = engine.map(passes.no_groups, [engine.shards], levels, model.linear)
    rung = zero + _FIRST_RUNG.get(dimensions, 0)
    first = _Climb(groups, unknown, unknown, rung, zero, zero, jnp.ones((), bool), zero)
    return engine.loop(lambda state: state.running, step, first)


_differentiable_climb = jax.custom_jvp(_climb)


@_differentiable_climb.defjvp
def _(primals: tuple[Engine, Parameters, WorkingModel], tangents: tuple) -> tuple[_Climb, _Climb]:
    """No integral depends on where the nodes stand, so its derivatives are those of one pass with the nodes held."""
    found = keeping_its_rule(_differentiable_climb)(*primals)
    inputs, d_inputs, rest = split_floats(primals, tangents)
    held, floors = jax.lax.stop_gradient(found.groups), least_variance(*primals)

    def one_pass(inputs: tuple[Engine, Parameters, WorkingModel]) -> tuple[Local, Array]:
        engine, parameters, model = eqx.combine(inputs, rest)
        point, levels = _point_of(_off_the_boundary(parameters, floors, model), model), model.structure.random_part
        groups, sums = engine.map(passes.settled_pass, [engine.shards, held], point, found.rung, levels, model)
        return groups, sums.loglik

    masked = partial(zeros_if_failed, found.status)
    d_groups, d_loglik = masked(jax.jvp(one_pass, (inputs,), (masked(d_inputs),))[1])
    none: Any = np.zeros((), jax.dtypes.float0)
    return found, _Climb(d_groups, d_loglik, jnp.zeros_like(found.gap), *[none] * 5)


def _off_the_boundary(parameters: Parameters, floors: Array, model: WorkingModel) -> Parameters:
    """The covariance's root has no derivative where it is singular, though the likelihood has."""
    structure, cov = model.structure, model.structure.unpack(parameters.cov)
    rounding = _EIGENVALUE_ROUNDING * epsilon(cov) * jnp.trace(cov)
    raised = (at_least(cov[span, span], floor + rounding) for span, floor in zip(structure.spans, floors, strict=True))
    return parameters._replace(cov=structure.pack(block_diag(*raised)))
