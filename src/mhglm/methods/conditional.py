"""The posteriors and the marginal likelihood at given parameters: the refined method's search, with those held.

Where every site matches its row's moments the likelihood is stationary in the sites, so its gradient holds them still.
Only its second derivatives, and the derivatives of the effects, need the sites' own, which take a linear solve.
"""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.tiles import Grouped, Shard, one_stack
from mhglm.errors import Status, worst_status
from mhglm.families.composite import Composite
from mhglm.families.names import is_log_concave
from mhglm.families.parameters import Named, is_allowed
from mhglm.linalg.dense import dot, epsilon, identity, symmetric
from mhglm.linalg.factorizations import at_least, eigh
from mhglm.lmm.basis import scale_columns
from mhglm.lmm.covariance import group_noise
from mhglm.lmm.model import TIGHTEST, LinearModel, Parameters, WorkingModel, whiten, whitened_shards
from mhglm.lmm.nested import NestedSolver
from mhglm.lmm.solver import Effects, Fitted, Outcome, covariance_of_parameters, residual_square
from mhglm.lmm.solvers import least_differentiable, solver_for
from mhglm.methods import driver
from mhglm.methods.accuracy import error_and_information, remaining_error
from mhglm.methods.base import Specification
from mhglm.methods.density import status_of_range
from mhglm.methods.estimate import Estimate
from mhglm.methods.pooling import at_its_point, with_filler
from mhglm.methods.propagation import Options, Propagation, Settling, propagated_loglik, solve_at
from mhglm.methods.quadrature import Integration, Refining, posterior_effects
from mhglm.methods.refined import Refined
from mhglm.methods.report import assemble, report
from mhglm.methods.start import own_sites
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.tracing import Static, choose, tied_to

_INDEFINITE = 1e-5  # of the largest eigenvalue: what single precision may leave of a zero one
_ASYMMETRIC = 1e-2  # of the largest entry: far over a finite difference, and under a Cholesky factor given in error
# A rule's nodes move as the root of a variance v. To raise v to this power of ε costs a gradient half its digits, and
# leaves a quarter to the second derivative, whose rounding is ε / v^(3/2).
_LEAST_VARIANCE_POWER = 1 / 2


class Given(NamedTuple):
    """In the user's coordinates. The fixed effects are in the offset."""

    random_cov: tuple[Float[Array, "q q"], ...]
    dispersion: Array
    own: Named  # Thresholds have a mean of zero.


def at_parameters(
    data: Grouped, given: Given, specification: Specification, throw: Static
) -> tuple[Estimate, list[Effects]]:
    """x'β is in the offset. Any fixed columns have coefficients of zero, and serve for the effects' slopes by them."""
    engine = Traced(one_stack(data.stacks), throw=throw.value)
    if isinstance(family := specification.family, Composite):  # Its point holds all but the covariance.
        is_valid = jnp.all(jnp.isfinite(family.point))
        status = jnp.maximum(data.status, worst_status({Status.INVALID_PARAMETERS: ~is_valid}))
        family = with_filler(engine, replace(family, point=jnp.where(is_valid, family.point, 0)))
        model = at_its_point(engine, scale_columns(engine, specification.structure, family, status))
    else:
        model = scale_columns(engine, specification.structure, family, data.status)
    point, model = _in_working_coordinates(given, model)
    point = point._replace(cov=tied_to(point.cov, (engine.shards, point.theta, model.family)))
    if isinstance(method := specification.fitter, Refined):
        found = _on_sites(engine, method, point, model)
    else:
        if not family._is_joint:  # Each column must stay in its predictor.
            point, model = _along_eigenvectors(point, model)
        found = _by_quadrature(engine, point, model)
    estimate, effects = assemble(
        engine, *report(engine, found, model, specification, is_judged=False), specification, data.num_groups
    )
    if estimate.loglik is not None:  # A sampler or an optimiser must not take a failure for a good value.
        estimate = replace(estimate, loglik=jnp.where(found.outcome.status > Status.OK, -jnp.inf, estimate.loglik))
    return estimate, effects


def _on_sites(engine: Engine, method: Refined, point: Parameters, model: WorkingModel) -> Fitted:
    solver = solver_for(engine, model, method.solver, method.probes)
    # Each group counts for itself here, so the tolerance does not grow with their number.
    options = Options(False, method.nodes, method.tolerance or TIGHTEST[model.dtype.name], is_probed=solver.is_probed)
    floor = None if model.family.is_linear else jnp.min(_least_variance(engine, point, model))
    scheme = Propagation(Settling(model.outline, method.max_steps, options, least_variance=floor, given=point), solver)
    no_point, nobs, warm = jnp.zeros(0, model.dtype), model.totals.nobs.astype(model.dtype), solver.cold()
    if model.family.is_linear:
        _, sums = scheme.plain_pass(no_point, None, 0, warm)
        square = residual_square(sums.moments.total, point.fixed, model) * jnp.exp(-point.log_dispersion)
        outcome = _outcome(point, -(square + nobs * point.log_dispersion + sums.moments.logdet) / 2, 0, 1, model)
        at = replace(solve_at(no_point, 0, scheme.stepper)[0], warm=warm)
    else:
        solution = driver.solve(scheme)
        # Without a fixed point the likelihood has no derivative.
        inputs, rest = eqx.partition(scheme, eqx.is_inexact_array)
        last = eqx.combine(choose(solution.status > 0, jax.lax.stop_gradient(inputs), inputs), rest)
        # The update bounds a negative precision, which leaves its site unmatched. A log-concave likelihood needs none.
        # And among crossed factors, the pairs move the sites only about as the likelihood would have it.
        is_stationary = is_log_concave(model.family) and not model.structure.crossing
        sites = jax.tree.map(_stationary, solution.state) if is_stationary else solution.state
        _, sums = last.plain_pass(no_point, sites, 0, solution.rest.warm, solution.rest.rule)
        assert sums.rows is not None
        status = jnp.maximum(solution.status, status_of_range(sums.rows.outside))
        outcome = _outcome(point, propagated_loglik(last.stepper.given, sums), status, solution.steps, model)
        held = jax.lax.stop_gradient((point.cov, sums.moments, sums.coordinates, sums.rows.skewness, model))
        error = remaining_error(*error_and_information(*held), jax.lax.stop_gradient(sums.rows.left_out), 1)
        outcome = outcome._replace(approximation_error=error)
        solver, at = scheme.at_solution(solution)
    if not solver.is_probed:
        return solver.fitted(outcome, at)
    # The probes' noise is measured in the standard errors that a fit would have here.
    held = jax.lax.stop_gradient((sums.moments, sums.coordinates, point.cov, outcome.dispersion, model.nobs))
    fitted = solver.fitted(outcome._replace(cov_cov=covariance_of_parameters(*held, model.traits)), at)
    return fitted._replace(outcome=fitted.outcome._replace(cov_cov=outcome.cov_cov))


@jax.custom_jvp
def _stationary(value: Array) -> Array:
    """A constant to the first derivative. A second one sees the value itself, in the rule for the first."""
    return value


@_stationary.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], jnp.zeros_like(primals[0])


def _by_quadrature(engine: Engine, point: Parameters, model: WorkingModel) -> Fitted:
    levels, floors = model.structure.random_part, _least_variance(engine, point, model)
    stepper = Refining(model.outline, Refined.max_steps, levels, given=point, floors=floors)
    solution = driver.solve(Integration(stepper, NestedSolver(engine, whitened_shards(engine, model), model)))
    groups, sums = solution.found
    outcome = _outcome(point, sums.loglik, solution.status, solution.steps, model)
    effects = partial(posterior_effects, engine, engine.select(operator.attrgetter("posteriors"), groups), model)
    return Fitted(outcome._replace(approximation_error=solution.rest.error), effects)


def _along_eigenvectors(point: Parameters, model: WorkingModel) -> tuple[Parameters, WorkingModel]:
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


def _outcome(point: Parameters, loglik: Array, status: Any, steps: Any, model: LinearModel) -> Outcome:
    """The parameters are known, so they have no variance. `loglik` lacks the constant among the totals."""
    loglik += model.totals.constant
    status = jnp.maximum(status, worst_status({Status.NOT_CONVERGED: ~jnp.isfinite(loglik)}))
    status = jnp.where(model.status > 0, model.status, status)
    return Outcome(
        fixed=point.fixed,
        fixed_cov=jnp.zeros(point.fixed.shape * 2, model.dtype),
        cov=point.cov,
        cov_cov=jnp.zeros(point.cov.shape * 2, model.dtype),
        dispersion=jnp.exp(point.log_dispersion),
        theta=point.theta,
        loglik=loglik,
        status=status,
        steps=jnp.asarray(steps, jnp.int32),
        approximation_error=jnp.zeros((), model.dtype),
    )


# The user's parameters in working coordinates.


def _in_working_coordinates(given: Given, model: WorkingModel) -> tuple[Parameters, WorkingModel]:
    """Invalid parameters set the model's status, and harmless ones take their place."""
    family, structure, units = model.family, model.structure, 1 / jnp.diagonal(model.basis.random_back)
    covs = [
        cov * jnp.outer(units[span], units[span]) for cov, span in zip(given.random_cov, structure.spans, strict=True)
    ]
    valid = jnp.all(
        jnp.stack(
            [
                *map(_is_covariance, covs),
                is_allowed(given.dispersion, family.known_dispersion),
                *given.own.are_valid(family),
            ]
        )
    )
    dispersion = jnp.where(valid & family.estimates_dispersion, given.dispersion, model.plain_dispersion)
    own = choose(valid, given.own, _harmless(given.own))

    def working(cov: Array, noise: Array) -> Array:
        cov = jnp.where(valid, symmetric(cov) / dispersion, identity(cov))
        return at_least(cov, least_differentiable(cov, noise, structure))

    cov = structure.pack(block_diag(*map(working, covs, group_noise(model))))
    theta = jnp.asarray(family.own_parameters.from_named(own, model.dtype))
    status = jnp.maximum(model.status, worst_status({Status.INVALID_PARAMETERS: ~valid}))
    return Parameters(model.basis.origin, cov, jnp.log(dispersion), theta), replace(model, status=status)


def _harmless(like: Named) -> Named:
    """Each entry is positive and under 1, and they rise."""
    return jax.tree.map(
        lambda own: jnp.arange(1, own.size + 1, dtype=own.dtype).reshape(own.shape) / (own.size + 1), like
    )


def _is_covariance(cov: Array) -> Array:
    values, largest = eigh(symmetric(cov))[0], jnp.max(jnp.abs(cov))
    is_symmetric = jnp.max(jnp.abs(cov - cov.T)) <= _ASYMMETRIC * largest
    is_semidefinite = (values[0] >= -_INDEFINITE * values[-1]) & (jnp.min(jnp.diagonal(cov)) >= 0)
    return jnp.isfinite(largest) & is_symmetric & is_semidefinite


def _least_variance(engine: Engine, point: Parameters, model: WorkingModel) -> Float[Array, " levels"]:
    """Over φ. Derivatives through a rule's nodes are taken at no smaller one. It is a tiny share of a group's noise."""
    shards, point, model = jax.lax.stop_gradient((engine.shards, point, model))
    information = model.totals.curvature
    if not isinstance(model.family, Composite):
        _, information = engine.map(_information, [shards], point.theta, model)
    return epsilon(information) ** _LEAST_VARIANCE_POWER * model.num_groups / jnp.where(information > 0, information, 1)


def _information(shard: Shard, theta: Array, model: WorkingModel) -> tuple[None, Array]:
    return None, jnp.sum(own_sites(whiten(shard, model), theta, model).tau)
