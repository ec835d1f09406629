"""Where a `Composite` starts: its fit with no random effects, which also gives each channel its unit.

A density or a mean of the user's has no scale that the methods could know, and its likelihood may have several maxima.
So all of ψ is first fitted as θ, by Marquardt's damping of Gauss and Newton's method. That reaches least squares, for a
Gaussian response, from much further off than Newton's method on the marginal likelihood would.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.padding import Used
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.families.composite import FAINT_PRIOR, Composite
from mhglm.families.predictors import MAIN
from mhglm.linalg.dense import diagonal, dot, epsilon, with_ridge
from mhglm.linalg.factorizations import conjugate_axes, definite_inverse
from mhglm.lmm.basis import data_totals, standardize
from mhglm.lmm.model import WorkingModel, rows_of
from mhglm.lmm.solver import Outcome
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine
from mhglm.runtime.tracing import Static, choose, host_or_traced

_NEAR = 0.1  # standard errors: enough for a start
_MOST_STEPS = 300  # The log of a scale that starts too low rises by a half in each.
_EASING, _STIFFENING, _MOST_DAMPING = 5, 4, 1e12  # Marquardt's λ, after a step that gains and one that loses
_LONGEST_STEP = 2.0  # of a parameter on its link, plus its own size: far above its maximum the likelihood is straight
_LOGLIK_ROUNDING = 16  # times ε and the size of its terms
_DEPENDENT = 1e3  # times ε: scores whose correlations have so small an eigenvalue are linearly dependent
_QUADRATIC = 0.25  # A unit is halved until that changes the curvature that it measures by under this share.
_MOST_HALVINGS = 40
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fill an interval evenly, with no period.


def working_model(
    engine: Engine, structure: Structure, family: Family, status: Any, dtype: Any, used: Used | None = None
) -> WorkingModel:
    """`standardize`; and for a composite, about its pooled fit."""
    if not isinstance(family, Composite):
        return standardize(engine, structure, family, status, dtype, used)
    family = replace(
        with_filler(engine, family),
        free=tuple(range(len(family.point))),
        axes=np.diag(np.ones(len(family.point), dtype)),
    )
    model = standardize(engine, structure, family, status, dtype)
    if not family.free:
        return at_its_point(engine, model)
    # The maximum does not move with its start, and a user's loop may have no forward derivative.
    shards, pooled = engine.constant(engine.shards), engine.constant(_along(family, model.basis.fixed_back))
    first = _first(engine.map(_first_sums, [shards], pooled)[1], pooled, model.status)
    found = _maximize(engine, pooled, first, _Goal(_NEAR, 0, True))
    units, dependence = _units(engine, pooled, found), _dependence(found.first_products, found.sums.products)
    if pooled.stride > 1:  # A rare level may have had no row among those taken.

        def in_all_rows() -> Array:
            whole = engine.map(_sums, [shards], replace(pooled, stride=1), found.base, Static(True))[1]
            return _dependence(whole.products, whole.products)

        dependence = engine.when(host_or_traced(dependence).any(), in_all_rows, dependence)
    return _with_constant(engine, _anchored(model, found, pooled.axes, units, dependence))


def at_its_point(engine: Engine, model: WorkingModel) -> WorkingModel:
    """For a composite whose parameters are all given."""
    family: Any = replace(model.family, free=(), axes=np.zeros((0, 0), model.dtype))
    information = engine.map(_information, [engine.constant(engine.shards)], engine.constant(family))[1]
    return _with_constant(engine, _given(replace(model, family=family), information))


def with_filler(engine: Engine, family: Composite) -> Composite:
    return replace(family, filler=_means(engine.map(_totals, [engine.constant(engine.shards)])[1]))


@compilation.jit_heavy
def _totals(shard: Shard) -> tuple[None, Array]:
    ones = jnp.ones_like(shard.y)
    values = [*shard.columns, 0 * ones if shard.offset is None else shard.offset, shard.y, ones]
    return None, jnp.stack([jnp.sum(own, where=shard.live) for own in values])


@compilation.jit_light
def _means(totals: Array) -> Array:
    return jnp.where(totals[-1] > 0, totals[:-1] / totals[-1], 1)


@compilation.jit_light
def _along(family: Composite, fixed_back: Array) -> Composite:
    """With θ in the working columns."""
    return replace(family, axes=block_diag(fixed_back, family.axes[len(fixed_back) :, len(fixed_back) :]))


def _on(shard: Shard, family: Composite) -> tuple[Composite, Array]:
    """On the tiles that the pooled fit takes; and their weights."""
    if family.stride > 1:  # Even steps could meet the same visit of every subject.
        count = len(shard.fill)
        taken = np.sort(np.arange(-(-count // family.stride)) * _GOLDEN % 1 * count).astype(np.int32)
        parts = jax.tree.map(lambda own: own[..., taken, :], shard[:4])
        shard = Shard._make([*parts, shard.fill[taken], None])
    rows = rows_of(shard, None, family)
    return family._on(rows.covariates), rows.weights


# The start.


class _FirstSums(NamedTuple):
    columns: Float[Array, " P"]  # Σ w x, for each entry's working column
    with_response: Float[Array, " P"]  # and Σ w x η, for the η that fits each row
    square: Array  # Σ w (y - ȳ)²
    weight: Array
    rows: Array


@compilation.jit_heavy
def _first_sums(shard: Shard, family: Composite) -> tuple[None, _FirstSums]:
    family, weights = _on(shard, replace(family, stride=1))
    rows, live, count = family.rows, weights > 0, len(family.moved_channels)
    own = _with_starts(family)
    eta = own.functions.of_mean(own.start_mean(rows.y, rows.weights)) - rows.offset - rows.anchors.get(MAIN, 0)
    sums = (family.sums_by_theta([values] * count, None, live)[0] for values in (weights, weights * eta))
    square = jnp.sum(weights * (rows.y - family.filler[-1]) ** 2)
    return None, _FirstSums._make([*sums, square, jnp.sum(weights), jnp.sum(live, dtype=weights.dtype)])


def _with_starts(family: Composite) -> Family:
    """The base, at the parameters that it starts from by itself."""
    starts = {name: own.start for name, own in family.base._free_parameters.items() if name != "dispersion"}
    return family.base._given(jax.tree.map(lambda own: jnp.asarray(own, family.filler.dtype), starts))


class _Sums(NamedTuple):
    loglik: Array
    rounding: Array
    score: Float[Array, " P"]
    information: Float[Array, "P P"]
    products: Float[Array, "P P"]  # of the rows' scores
    curvatures: Float[Array, " channels"]  # Σ |ℓ″|
    squares: Float[Array, " channels"]  # Σ ℓ′²
    rows: Array


class _Search(NamedTuple):
    trial: Float[Array, " P"]
    second_trial: Float[Array, " P"]  # which comes whatever the first gave
    base: Float[Array, " P"]  # the highest point so far,
    sums: _Sums  # and the sums there
    first_products: Float[Array, "P P"]  # at the first point that had a likelihood
    damping: Array
    steps: Array
    running: Array
    converged: Array


@compilation.jit_light
def _first(sums: _FirstSums, family: Composite, status: Array) -> _Search:
    """From each channel's start; and then with least squares for a linear η. A dispersion is that about the mean."""
    start, dtype, weight = dict(family.start), sums.columns.dtype, jnp.maximum(sums.weight, epsilon(sums.weight) ** 2)
    if "dispersion" in family.base._free_parameters and "dispersion" not in start:
        guess = jnp.log(sums.square / sums.rows / _with_starts(family).variance(family.filler[-1]))
        start["dispersion"] = jnp.where(jnp.isfinite(guess), guess, 0)
    levels = jnp.stack([jnp.ravel(start.get(name, 0.0))[k].astype(dtype) for name, k in family.channels])
    theta = levels[family.channel_of] * sums.columns / weight
    is_main = np.array([family.channels[k][0] == MAIN for k in family.channel_of])
    return _search_from(theta, jnp.where(is_main, sums.with_response / weight, theta), len(levels), status == 0)


def _search_from(theta: Array, second: Array, channels: int, running: Array) -> _Search:
    zero, unit = jnp.zeros((), theta.dtype), jnp.diag(jnp.ones_like(theta))
    ones = jnp.ones(channels, theta.dtype)
    sums = _Sums(zero - jnp.inf, zero, jnp.zeros_like(theta), unit, unit, ones, ones, zero + 1)
    return _Search(theta, second, theta, sums, unit, zero + 1, jnp.int32(0), running, jnp.zeros((), bool))


# Marquardt's method.


class _Goal(NamedTuple):
    tolerance: Any  # in standard errors
    prior: float  # the precision of one about θ = 0
    is_linearized: bool


def _maximize(engine: Engine, family: Composite, first: _Search, goal: _Goal) -> _Search:
    shards, of_mean = (
        engine.constant(engine.shards),
        family.channel_of < len(family.predictors.of_the_mean(family.base)),
    )

    def step(search: _Search) -> _Search:
        _, sums = engine.map(_sums, [shards], family, search.trial, Static(goal.is_linearized))
        return _next(search, sums, of_mean, goal.tolerance, Static(goal.prior))

    return engine.loop(lambda search: host_or_traced(search.running), step, first)


@compilation.jit_heavy
def _sums(shard: Shard, family: Composite, theta: Array, is_linearized: Static) -> tuple[None, _Sums]:
    family, weights = _on(shard, family.with_parameters(theta))
    live, moved = weights > 0, family.moved_channels
    value, first, second = family.jet(
        family.channels_at([]), list(range(len(family.channels))), True, is_linearized.value
    )
    slopes = [first[k] for k in moved]
    score, hessian = family.sums_by_theta(slopes, [[second[k][j] for j in moved] for k in moved], live)
    products = family.sums_by_theta(slopes, [[a * b for b in slopes] for a in slopes], live)[1]
    total = partial(jnp.sum, where=live)
    by_channel = [total(jnp.abs(row[k])) for k, row in enumerate(second)], [total(own**2) for own in first]
    rounding, rows = _LOGLIK_ROUNDING * epsilon(value) * total(jnp.abs(value)), jnp.sum(live, dtype=value.dtype)
    return None, _Sums._make([total(value), rounding, score, -hessian, products, *map(jnp.stack, by_channel), rows])


@compilation.jit_light
def _next(last: _Search, sums: _Sums, of_mean: Any, tolerance: Any, prior: Static) -> _Search:
    loglik, score = sums.loglik - prior.value * jnp.sum(last.trial**2) / 2, sums.score - prior.value * last.trial
    sums = sums._replace(loglik=loglik, score=score, information=with_ridge(sums.information, prior.value))
    is_finite = jnp.isfinite(loglik + jnp.sum(sums.score) + jnp.sum(sums.information))
    gains = is_finite & (loglik >= last.sums.loglik - sums.rounding)
    base, sums = choose(gains, (last.trial, sums), (last.base, last.sums))
    products = jnp.where(last.sums.loglik > -jnp.inf, last.first_products, sums.products)
    damping = jnp.where(
        last.steps < 2, last.damping, last.damping * jnp.where(gains, 1 / _EASING, _STIFFENING).astype(base.dtype)
    )

    limits = jnp.where(of_mean, 0, jnp.abs(sums.score) / (_LONGEST_STEP + jnp.abs(base)))
    sizes = jnp.abs(diagonal(sums.information))
    scale = jax.lax.rsqrt(jnp.where(sizes + limits > 0, sizes + limits, 1))
    matrix = sums.information * scale[None] * scale[:, None]
    # Far from the maximum, the terms between the mean and its scale would make the matrix indefinite.
    matrix = jnp.where((jnp.min(conjugate_axes(matrix)[1]) > 0) | (of_mean[:, None] == of_mean[None]), matrix, 0)

    def solved(damping: Any) -> Array:
        damped = with_ridge(matrix, (damping * sizes + limits) * scale**2 + epsilon(matrix) ** 0.75)
        return scale * dot(definite_inverse(damped)[0], scale * sums.score)

    converged = (dot(solved(0), sums.score) < tolerance**2) & (last.steps > 0) & (sums.loglik > -jnp.inf)
    is_lost = ((last.steps > 0) & (sums.loglik == -jnp.inf)) | (damping > _MOST_DAMPING) | (last.steps >= _MOST_STEPS)
    trial = jnp.where(last.steps == 0, last.second_trial, base + solved(damping))
    return _Search(
        trial, last.second_trial, base, sums, products, damping, last.steps + 1, ~converged & ~is_lost, converged
    )


@compilation.jit_light
def _dependence(first: Array, last: Array) -> Array:
    """A direction of θ that changes no row's density, at the start or at the end; or zeros."""

    def direction(products: Array) -> Array:
        scale = jax.lax.rsqrt(jnp.where(diagonal(products) > 0, diagonal(products), 1))
        axes, curvatures = conjugate_axes(products * scale[None] * scale[:, None])
        # No curvature counts as smaller than ε^¾, so the products themselves must tell.
        axis = axes[jnp.argmin(jnp.abs(curvatures))]
        axis = axis / jnp.max(jnp.abs(axis))
        is_flat = dot(axis * scale, dot(products, axis * scale)) < min(
            _DEPENDENT * epsilon(axis), epsilon(axis) ** 0.75
        )
        return jnp.where(is_flat & (jnp.abs(axis) > epsilon(axis) ** 0.25), axis * scale, 0)

    return jnp.where(jnp.any(direction(first) != 0), direction(last), 0)


# The units.


class _Probe(NamedTuple):
    units: Float[Array, " channels"]
    curvatures: Float[Array, " channels"]  # over twice those
    is_found: Array
    halvings: Array


def _units(engine: Engine, family: Composite, found: _Search) -> Array:
    """The spread of the rows' own estimates of each channel; or less, if the density is not quadratic so far out."""
    shards = engine.constant(engine.shards)

    def halve(last: _Probe) -> _Probe:
        return _halved(last, engine.map(_falls, [shards], family, found.base, last.units)[1])

    return engine.loop(lambda last: ~host_or_traced(last.is_found).all(), halve, _first_probe(found.sums)).units


@compilation.jit_light
def _first_probe(sums: _Sums) -> _Probe:
    units = jnp.sqrt(sums.squares * sums.rows) / sums.curvatures
    units = jnp.where((units > 0) & (units < jnp.inf), units, 1)
    return _Probe(
        units, jnp.full_like(units, jnp.nan), jnp.broadcast_to(sums.loglik == -jnp.inf, units.shape), jnp.int32(0)
    )


@compilation.jit_heavy
def _falls(shard: Shard, family: Composite, theta: Array, units: Array) -> tuple[None, Array]:
    """Of the log-likelihood, after a step each way along each channel."""
    family, weights = _on(shard, family.with_parameters(theta))
    channels, steps = family.channels_at([]), jnp.diag(units)

    def after(shifts: Array) -> Array:
        return family.log_density([own + shift for own, shift in zip(channels, shifts, strict=True)])

    values = jax.lax.map(after, jnp.concatenate([0 * steps[:1], steps, -steps]))
    here, above, below = jnp.split(jnp.where(weights[None] > 0, values, 0), [1, 1 + len(units)])
    return None, jnp.sum(2 * here - above - below, axis=(1, 2))


@compilation.jit_light
def _halved(last: _Probe, falls: Array) -> _Probe:
    curvatures = falls / last.units**2
    is_found = (jnp.abs(last.curvatures - curvatures) <= _QUADRATIC * jnp.abs(curvatures)) & jnp.isfinite(curvatures)
    is_found |= last.halvings >= _MOST_HALVINGS
    units = jnp.where(last.is_found, last.units, last.units * jnp.where(is_found, 2, 0.5).astype(falls.dtype))
    return _Probe(units, curvatures, last.is_found | is_found, last.halvings + 1)


# The model that the methods see.


@compilation.jit_light
def _anchored(model: WorkingModel, found: _Search, axes: Array, units: Array, dependence: Array) -> WorkingModel:
    family: Any = model.family
    varying = [family.channels.index((name, 0)) for name in family.varying]
    free = np.flatnonzero(~np.isin(family.channel_of, varying))
    problems = {
        Status.BAD_START: (found.sums.loglik == -jnp.inf)
        | ((found.sums.curvatures[0] == 0) & (found.sums.squares[0] > 0)),
        Status.PARAMETERS_UNIDENTIFIED: jnp.any(dependence != 0),
    }
    moves = dot(axes, dependence)
    family = replace(
        family,
        point=family.point + dot(axes, jnp.nan_to_num(found.base)),
        axes=(axes * units[family.channel_of][None])[np.ix_(free, free)],
        free=tuple(free.tolist()),
        unidentified=jnp.abs(moves) > epsilon(axes) ** 0.25 * dot(jnp.abs(axes), jnp.abs(dependence)),
    )
    model = replace(model, family=family, status=jnp.where(model.status > 0, model.status, worst_status(problems)))
    curvature = found.sums.curvatures[varying[0]] * model.nobs / found.sums.rows
    return _in_units(model, units[np.array(varying)], curvature)


@compilation.jit_heavy
def _information(shard: Shard, family: Composite) -> tuple[None, Array]:
    """Σ |ℓ″| by each varying predictor."""
    family, weights = _on(shard, replace(family, stride=1))
    second = family.row_jet([jnp.zeros_like(weights)] * len(family.varying), is_linearized=True).second
    return None, jnp.stack([jnp.sum(jnp.abs(row[k]), where=weights > 0) for k, row in enumerate(second)])


@compilation.jit_light
def _given(model: WorkingModel, information: Array) -> WorkingModel:
    information = jnp.where((information > 0) & (information < jnp.inf), information, model.nobs)
    return _in_units(model, jnp.sqrt(model.nobs / information), information[0])


def _in_units(model: WorkingModel, units: Array, curvature: Array) -> WorkingModel:
    """With only the varying predictors' fixed effects, and with each of those on the scale of the first."""
    structure, basis, family = model.structure, model.basis, model.family
    assert isinstance(family, Composite)
    owners, varying = structure.owners or (MAIN,) * structure.width, tuple(family.varying)
    scale = jnp.append(units / units[0], 1)[np.array([(*varying, name).index(name) for name in owners])]
    kept = np.flatnonzero([owners[place] in varying for place in structure.fixed])
    fixed = np.array(structure.fixed, int)[kept]
    basis = basis._replace(
        transform=scale[:, None] * basis.transform,
        fixed=basis.fixed[:, kept],
        fixed_back=basis.fixed_back[np.ix_(kept, kept)] * scale[fixed][None],
        random_back=basis.random_back * scale[np.concatenate(structure.random)][None],
        origin=jnp.zeros(len(kept), model.dtype),
    )
    structure = replace(structure, fixed=tuple(fixed.tolist()), owners=owners, varying=varying)
    totals = model.totals._replace(curvature=curvature)
    linear = replace(model.linear, structure=structure, basis=basis, totals=totals, row_information=units[0] ** -2)
    return linear.of_family(replace(family, unit=units[0]))


def _with_constant(engine: Engine, model: WorkingModel) -> WorkingModel:
    """Without θ, the family's `constant` is among the totals."""
    if model.traits.own_parameters.size:
        return model
    constant = data_totals(engine, replace(model.structure, crossing=None), model.family).constant
    return replace(model, totals=model.totals._replace(constant=constant))


def pooled_outcome(engine: Engine, model: WorkingModel, tolerance: float | None) -> Outcome:
    """The fit of a composite that has no random effects."""
    family, first = _as_pooled(engine.constant(model))
    found = _maximize(engine, family, first, _Goal(tolerance or _tolerance(model.linear), FAINT_PRIOR, False))
    return _outcome(found, family.axes, model)


@compilation.jit_light
def _tolerance(model: Any) -> Array:
    return jnp.maximum(model.tolerance, epsilon(model.tolerance) ** 0.4)  # A gain that is smaller cannot be seen.


@compilation.jit_light
def _as_pooled(model: WorkingModel) -> tuple[Composite, _Search]:
    family: Any = model.family
    axes = family.axes_with(model.basis.fixed_back * family.unit)[:, family.order]
    zeros = jnp.zeros_like(family.point)
    pooled = replace(family, axes=axes, free=tuple(range(len(axes))), stride=1)
    return pooled, _search_from(zeros, zeros, len(family.channels), model.status == 0)


@compilation.jit_light
def _outcome(found: _Search, axes: Array, model: WorkingModel) -> Outcome:
    family: Any = model.family
    p, count, order = len(model.structure.fixed), model.structure.num_parameters, np.argsort(family.order)
    units = jnp.concatenate([jnp.full(p, family.unit), jnp.ones(len(family.free), model.dtype)])
    scale = jax.lax.rsqrt(jnp.abs(diagonal(found.sums.information)))
    cov = definite_inverse(found.sums.information * scale[None] * scale[:, None])[0] * scale[None] * scale[:, None]
    point, cov = found.base[order] * units, cov[np.ix_(order, order)] * jnp.outer(units, units)
    return Outcome(
        fixed=point[:p],
        fixed_cov=cov[:p, :p],
        cov=jnp.zeros(count, model.dtype),
        cov_cov=jnp.zeros((count, count), model.dtype),
        dispersion=jnp.ones((), model.dtype),
        theta=point[p:],
        loglik=found.sums.loglik + FAINT_PRIOR * jnp.sum(found.base**2) / 2,
        status=jnp.where(model.status > 0, model.status, worst_status({Status.NOT_CONVERGED: ~found.converged})),
        steps=found.steps,
        approximation_error=jnp.zeros((), model.dtype),
        joint_cov=cov,
    )
