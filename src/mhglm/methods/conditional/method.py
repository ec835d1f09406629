"""From rows and given parameters to an `Estimate`. It is exact wherever the refined method is."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Grouped, one_stack
from mhglm.errors import Status
from mhglm.lmm.coordinates import coordinates_at
from mhglm.lmm.crossed.effects import crossed_effects
from mhglm.lmm.crossed.probing import with_probes
from mhglm.lmm.model import TIGHTEST, Parameters, WorkingModel
from mhglm.lmm.results import Effects, Outcome, covariance_of_parameters
from mhglm.lmm.scaling import scale_columns
from mhglm.lmm.sums import residual_square
from mhglm.methods.base import CrossedFitted, Fitted, Specification, linear_effects, site_effects
from mhglm.methods.conditional import propagation
from mhglm.methods.conditional.linear import Solved, solve
from mhglm.methods.conditional.outcome import outcome_at
from mhglm.methods.conditional.parameters import Given, in_working_coordinates
from mhglm.methods.conditional.quadrature import along_eigenvectors, integrate
from mhglm.methods.estimate import Estimate
from mhglm.methods.quadrature.density import status_of_range
from mhglm.methods.refined import crossed_passes
from mhglm.methods.refined.accuracy.skewness import error_and_information
from mhglm.methods.refined.method import Refined, options_of, prepared
from mhglm.methods.refined.problem import Problem
from mhglm.methods.refined.scoring import propagated_loglik
from mhglm.methods.report import assemble, report
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.tracing import Static, tied_to


def at_parameters(
    data: Grouped, given: Given, specification: Specification, throw: Static
) -> tuple[Estimate, list[Effects]]:
    """x'β is in the offset. Any fixed columns have coefficients of zero, and serve for the effects' slopes by them."""
    engine = Traced(one_stack(data.stacks), throw=throw.value)
    model = scale_columns(engine, specification.structure, specification.family, data.status)
    point, model = in_working_coordinates(given, model)
    point = point._replace(cov=tied_to(point.cov, (engine.shards, point.theta)))
    if isinstance(method := specification.fitter, Refined):
        found = _on_sites(_problem(engine, method, model), point)
    else:
        point, model = along_eigenvectors(point, model)
        found = integrate(engine, point, model)
    estimate, effects = assemble(engine, *report(engine, found, model, specification), specification, data.num_groups)
    if estimate.loglik is not None:  # A sampler or an optimiser must not take a failure for a good value.
        estimate = replace(estimate, loglik=jnp.where(found.outcome.status > Status.OK, -jnp.inf, estimate.loglik))
    return estimate, effects


def _problem(engine: Engine, method: Refined, model: WorkingModel) -> Problem:
    """Each group counts for itself here, so the tolerance does not grow with their number."""
    options = replace(options_of(method, model), tolerance=method.tolerance or TIGHTEST[model.dtype.name], starter=None)
    return Problem(engine, prepared(engine, model), model, options)


def _on_sites(problem: Problem, point: Parameters) -> Fitted | CrossedFitted:
    model = problem.model
    if model.family.is_linear:
        solved = solve(problem, point, None, crossed_passes.cold(problem))
        outcome = outcome_at(point, _linear_loglik(solved, point, model), Status.OK.value, 1, model)
        system, nested = solved.system, partial(Fitted, effects_of=linear_effects, local=[problem.data])
    else:
        settled = propagation.settle(problem, point)
        solved = propagation.evaluate(problem, point, settled)
        loglik = propagated_loglik(solved.sums, jnp.exp(point.log_dispersion))
        status = jnp.maximum(settled.status, status_of_range(solved.sums.rows and solved.sums.rows.outside))
        outcome = outcome_at(point, loglik, status, settled.steps, model)
        outcome = outcome._replace(approximation_error=_error_of_sites(solved, point, model))
        system = solved.system and crossed_passes.system_at(problem, settled.sites, point.cov, settled.warm)
        nested = partial(Fitted, effects_of=site_effects, local=[problem.data, settled.sites])
    if system is None:
        return nested(outcome)
    effects = partial(crossed_effects, crossed_passes.solver_of(problem), system)
    return CrossedFitted(_with_probes(outcome, solved, model), effects)


def _linear_loglik(solved: Solved, point: Parameters, model: WorkingModel) -> Array:
    """-(r' V⁻¹ r / φ + N log φ + log det V) / 2."""
    sums, nobs = solved.sums.moments, model.totals.nobs.astype(model.dtype)
    square = residual_square(sums.total, point.fixed, model) * jnp.exp(-point.log_dispersion)
    return -(square + nobs * point.log_dispersion + sums.logdet) / 2


def _error_of_sites(solved: Solved, point: Parameters, model: WorkingModel) -> Array:
    sums, cov, model = jax.lax.stop_gradient((solved.sums, point.cov, model))
    assert sums.rows is not None
    return error_and_information(cov, sums.moments, coordinates_at(cov, model.linear), sums.rows.skewness, model)[0]


def _with_probes(outcome: Outcome, solved: Solved, model: WorkingModel) -> Outcome:
    """Their noise is measured in the standard errors that a fit would have here."""
    assert solved.system is not None
    sums, cov, dispersion, model = jax.lax.stop_gradient((solved.sums.moments, outcome.cov, outcome.dispersion, model))
    coordinates = coordinates_at(cov, model.linear)
    cov_cov = covariance_of_parameters(sums, coordinates, cov, dispersion, model.nobs, model.traits)
    probed = with_probes(outcome._replace(cov_cov=cov_cov), solved.system, coordinates, model.linear)
    return probed._replace(cov_cov=outcome.cov_cov)
