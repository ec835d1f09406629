"""Where the iterative methods start: one moment step, with each row's likelihood expanded about its own response."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.padding import filled, masked
from mhglm.data.products import total_products
from mhglm.data.tiles import Rows, Shard
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.linalg.dense import diagonal, dot, epsilon
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.covariance import coordinates_at
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel, family_on, whiten
from mhglm.lmm.nested import NestedSolver
from mhglm.lmm.solver import (
    RESIDUAL_ROUNDING,
    At,
    FixedFit,
    MomentSums,
    RowWork,
    Sites,
    is_unidentified,
    residual_square,
)
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.tracing import either, host_or_traced

_SUM_ROUNDING = 8  # times ε: what rounding leaves of a sum of squares that should cancel


class Start(NamedTuple):
    point: Parameters
    fit: Any  # the `FixedFit`, if there is a linear model
    status: Array  # above 0 if nothing can be fitted
    partly_identified: Array  # whether the weak prior must fill in part of the covariance


class OwnSites(RowWork):
    theta: Array

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        return own_sites(rows, self.theta, model)


def find_start(engine: Engine, model: WorkingModel, cov: Array | None = None) -> Start:
    """At this σ, or else at the `guess`. The factors must be nested."""
    point = guess(model.outline)
    point = point if cov is None else point._replace(cov=cov)
    if model.family._is_joint:  # It has no linear model, and its pooled fit stands in.
        return Start(point, None, model.status, np.False_)  # pyright: ignore[reportArgumentType]
    solver = NestedSolver(engine, engine.shards, model).holding(OwnSites(point.theta))
    solved = solver.solve(_first_solve(point.cov, model.linear))
    assert solved.fit is not None
    return first_step(point, solved.fit, solved.sums, model.outline)


@compilation.jit_light
def _first_solve(cov: Array, model: LinearModel) -> At:
    return At(cov, coordinates_at(cov, model), ridge=(model.status > 0).astype(model.dtype))


@compilation.jit_light
def guess(model: OutlinedModel) -> Parameters:
    """The paper's starting covariance. After standardising, it is a multiple of the identity."""
    structure, dtype, p = model.structure, model.dtype, len(model.structure.fixed)
    variances = masked(jnp.ones(len(structure.free), dtype), model.used.random)
    cov = structure.pack(jnp.diag(variances)) / (jnp.sum(variances) * model.row_information)
    theta = model.traits.own_parameters.start(model.shares, dtype)
    return Parameters(jnp.zeros(p, dtype), cov, jnp.log(model.plain_dispersion), theta)


def at_own_response(rows: Rows, family: Family) -> tuple[Array, Array]:
    """The η that fits each row, with the offset, and the row's information there."""
    eta = family.functions.of_mean(family.start_mean(rows.y, rows.safe_weights))
    return eta, rows.weights * family.information(eta)


@compilation.jit_heavy
def own_sites(rows: Rows, theta: Array, model: WorkingModel) -> Sites:
    family = family_on(rows, model.family, theta.astype(rows.y.dtype))
    eta, tau = at_own_response(rows, family)
    return Sites(tau, tau * (eta - rows.offset) + rows.weights * family.derivatives(rows.y, eta)[1])


@compilation.jit_light
def first_step(point: Parameters, fit: FixedFit, sums: MomentSums, model: OutlinedModel) -> Start:
    """From the sums at the guess: the fixed effects and the dispersion, and whether the data identify the model."""
    status, dispersion = _identification(sums, fit.fixed, model)
    # On a bounded link's scale a weak prior means something, and can fill in what the data leave open.
    partly = (status == Status.COVARIANCE_UNIDENTIFIED) & (model.status == 0) & model.traits.can_separate
    status = jnp.where(model.status > 0, model.status, jnp.where(partly, 0, status))
    return Start(point._replace(fixed=fit.fixed, log_dispersion=jnp.log(dispersion)), fit, status, partly)


def _identification(sums: MomentSums, fixed: Array, model: OutlinedModel) -> tuple[Array, Array]:
    """The status, and a first dispersion."""
    flat, dispersion = is_unidentified(sums.information), model.plain_dispersion
    problems = {Status.COVARIANCE_UNIDENTIFIED: flat}
    if model.traits.estimates_dispersion:
        square, eps = residual_square(sums.total, fixed, model), epsilon(fixed)
        rounding = _SUM_ROUNDING * eps * sums.total[-1, -1] + (RESIDUAL_ROUNDING * eps) ** 2 * model.origin_square
        exact = ~(square > rounding) | (model.nobs <= model.num_fixed)
        confounded = is_unidentified(sums.profiled(model.nobs, model.traits), diagonal(sums.information))
        problems[Status.DISPERSION_UNIDENTIFIED] = exact | (confounded & ~flat)
        dispersion = jnp.where(exact, 1, square / model.nobs)
    return worst_status(problems), dispersion


# Further starts, where uneven weights may give the likelihood several maxima.
#
# A row of weight w has the variance φ (1 / w + z'Σz). If the fixed effects can fit the heavy rows, the likelihood
# therefore falls as Σ rises from zero to the light rows' noise, and only there meets what those say of the groups. So
# there can be a maximum at the scale of each weight. The usual start is at that of the mean weight, which one row can
# set. The others are at zero, and where the usual one would be if no row weighed more than a *cap*.

Found = TypeVar("Found")

_CAP_RATIO = 100  # from each cap to the next: a row's term changes over about this range of Σ
# The last cap lies so many times under the light rows' weight, since the groups may differ by more than their noise.
_LAST_CAP = 3
# As powers of ε, over the heavy weight. Beyond the first, rounding may take the heavy rows' information. If they are so
# few that the fixed effects fit them, they say nothing of Σ, and a search that fails is better than none.
_LEAST_CAP, _LEAST_CAP_OF_FEW = 0.8, 2.0
_NEAR_ZERO = 0.01  # of the noise of all rows together. At zero itself, the score for Σ's root vanishes.
# Of the `heavy_weight`. Beyond the first a singular fit is in doubt, and beyond the second any fit. Among many rows a
# lesser maximum is seldom in reach, and a start costs more, so there it must pass the third.
_EQUAL, _UNEVEN, _VERY_UNEVEN, _MANY_ROWS = 1.001, 2, 10, 10_000
_SAME_HEIGHT = 1e-6  # of log-likelihood
_FAILURE = 1.0  # of log-likelihood: a failed search counts only if it was clearly higher, and not by its rounding


class Summit(NamedTuple):
    """Where a search ended."""

    loglik: Array  # but for a constant
    status: Array
    singular: Array


class _Record(NamedTuple):
    starts: Any  # so far
    height: Any  # of the best
    is_better: Any  # whether that was the last
    running: Any


def from_each_start(
    engine: Engine,
    model: WorkingModel,
    search: Callable[[Array | None], Found],
    summit_of: Callable[[Found], Summit],
) -> Found:
    """The highest solution. `search` takes a first σ, or None for the usual one."""
    outline = model.outline
    if model.totals.weight_powers is None or not (isinstance(engine, Traced) or _may_mislead(outline)):
        return search(None)

    def attempt(state: tuple[_Record, Found]) -> tuple[_Record, Found]:
        last, best = state

        def capped() -> Array:
            _, products = engine.map(_capped_products, [engine.shards], last.starts, model)
            return _capped_start(products, outline)

        found = search(engine.when(host_or_traced(last.starts) > 1, capped, _plain_start(last.starts, outline)))
        record = _recorded(last, summit_of(found), outline)
        return record, either(record.is_better, lambda: found, lambda: best)

    # The first search is a turn of the loop too, so that a program holds only one.
    nothing: Any = None
    if isinstance(engine, Traced):
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, guess(outline).cov))
    first = _Record(np.int32(0), model.dtype.type(-math.inf), np.False_, np.True_)
    return engine.loop(lambda state: host_or_traced(state[0].running), attempt, (first, nothing))[1]


def _may_mislead(model: OutlinedModel) -> Any:
    """Whether the weights differ enough. Known ones are judged on the host, so that equal ones cost no program."""
    model = replace(model, totals=jax.tree.map(host_or_traced, model.totals))
    with np.errstate(all="ignore"):
        heavy = model.heavy_weight
    return (heavy > _VERY_UNEVEN) | ((heavy > _EQUAL) & (model.totals.nobs <= _MANY_ROWS))


def _cap(start: Array, model: OutlinedModel) -> Array:
    """In units of the mean weight. The first two starts have none.

    Where the link sets the scale of Σ, a cap changes only its shape, and the last will do.
    """
    if not model.traits.has_units:
        return jnp.where(start > 1, model.light_weight / _LAST_CAP, model.heavy_weight)
    return model.heavy_weight * _CAP_RATIO ** (1 - start).astype(model.dtype)


@compilation.jit_light
def _plain_start(start: Array, model: OutlinedModel) -> Array:
    return guess(model).cov * jnp.where(start == 0, 1, _NEAR_ZERO / model.nobs)


@compilation.jit_light
def _capped_products(shard: Shard, start: Array, model: WorkingModel) -> tuple[None, tuple[Array, Array]]:
    """The rows' shares of the means of w z z' and of w, for the capped weights in those units."""
    rows, random = whiten(shard, model), model.basis.random
    weights = jnp.minimum(rows.weights / model.totals.weight, _cap(start, model) / model.nobs)
    products = total_products(rows.columns[: len(random)], weights, None, model.dtype)
    return None, (dot(random.T, dot(products, random)), jnp.sum(weights))


@compilation.jit_light
def _capped_start(products: tuple[Array, Array], model: OutlinedModel) -> Array:
    """`guess`, for those weights. Without a cap, the working columns' products are the identity."""
    (gram, weight), structure = products, model.structure
    gram = structure.within_blocks(gram if model.traits.has_units else gram / weight)
    shape = structure.pack(inverse(filled(gram, model.used.random)))
    return masked(shape, model.used.parameters) * jnp.max(guess(model).cov)


@compilation.jit_light
def _recorded(last: _Record, summit: Summit, model: OutlinedModel) -> _Record:
    height = jnp.where(summit.status == Status.OK, summit.loglik, summit.loglik - _FAILURE)
    is_first = last.starts == 0
    is_known = (summit.status <= Status.REGULARIZED) | model.traits.is_linear  # Unsettled sites give no likelihood.
    is_better = is_first | (is_known & (height > last.height + _SAME_HEIGHT))
    in_doubt = _may_mislead(model) & ((model.heavy_weight > _UNEVEN) | summit.singular)
    # Neither bad input nor separation depends on the start.
    is_worthwhile = in_doubt & (model.status == 0) & (summit.status != Status.REGULARIZED)
    are_few = model.nobs / model.heavy_weight < model.num_fixed + 0.5
    least = model.heavy_weight * epsilon(height) ** jnp.where(are_few, _LEAST_CAP_OF_FEW, _LEAST_CAP)
    lightest = jnp.maximum(model.light_weight / _LAST_CAP, least)
    running = jnp.where(is_first, is_worthwhile, _cap(last.starts, model) > lightest)
    height = jnp.where(is_better, jnp.where(jnp.isnan(height), -jnp.inf, height), last.height)
    return _Record(last.starts + 1, height, is_better, running)
