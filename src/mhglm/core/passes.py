"""One refinement pass: new sites from the posterior, then the moment step on the information that they give."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from . import acceleration, compilation, cone, hierarchy, logistic
from .algebra import dot, identity
from .basis import Setting, fixed_part, whiten
from .engines import Engine, Local
from .factorizations import inverse_root
from .frame import Frame, frame_at
from .group_fits import least_overdispersion
from .hierarchy import Information, Sums, inform, sweep
from .sites import Parameters, RowSums, Sites, marginals, update_sites
from .tiles import Rows, Shard

# The weak priors of the guard, for predictors of unit scale on the link's scale.
FIXED_PRIOR_SD = 2.5
COV_PRIOR_SD = 1.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Options:
    """What the iteration needs to know of its method."""

    reml: bool
    nodes: int
    tolerance: float | None
    max_steps: int
    coarse: bool = False  # whether `logistic` may use single precision, and few nodes in the first passes


class Problem(NamedTuple):
    engine: Engine
    data: Local  # the shards; for a linear model, their information
    setting: Setting
    options: Options


def tolerance_of(setting: Setting, options: Options) -> Array:
    return setting.tolerance if options.tolerance is None else jnp.asarray(options.tolerance, setting.dtype)


class Evidence(NamedTuple):
    """All that crosses between shards in a pass."""

    sums: Sums  # under the new sites
    gram: Array  # the new sites' products of the columns
    rows: RowSums | None = None
    before: tuple[Array, Array] | None = None  # u'Σ⁻¹u and `logdet` under the old sites


class Assessment(NamedTuple):
    """What a pass says about the point where it began."""

    loglik: Array
    omega: Array  # the information for the fixed effects, with the prior
    sums: Sums
    frame: Frame  # of the sums
    blur: Array  # the typical posterior variance of a group's effects, on the link's scale


class Metric(NamedTuple):
    """For changes of the flattened parameters. A standard error has length 1."""

    into: Array  # the coordinates of `information`
    information: Array

    def products(self, changes: Array) -> Array:
        changes = dot(changes, self.into.T)
        return dot(dot(changes, self.information), changes.T)


def site_information(shard: Shard, sites: Sites, setting: Setting) -> Information:
    return inform(whiten(shard, setting), *sites, setting)


def linear_information(shard: Shard, setting: Setting) -> tuple[Information, None]:
    rows = whiten(shard, setting)
    return inform(rows, rows.weights, rows.weights * rows.y, setting), None


def linear_pass(information: Information, parameters: Parameters, setting: Setting) -> tuple[None, Evidence]:
    _, sums = sweep(information, parameters.fixed, parameters.cov, parameters.fixed_root, setting)
    return None, Evidence(sums, information.total)


@compilation.kernel
def _condition(
    rows: Rows, sites: Sites, parameters: Parameters, setting: Setting
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Each row's posterior mean and variance, and the `before` of `Evidence`."""
    shift = fixed_part(rows, parameters.fixed, setting)
    cross = hierarchy.random_products(rows, sites.tau, sites.nu - sites.tau * shift, setting)
    levels, posteriors = hierarchy.condition(cross, rows.tree, parameters.cov, setting)
    square = jnp.sum(jnp.concatenate([jnp.sum(found.mean * found.score, axis=(0, 1)) for found in posteriors]))
    logdet = hierarchy.total_logdet(levels)
    return marginals(rows, shift, posteriors[-1].path_mean[:, 0], posteriors[-1].path_cov), (square, logdet)


def _site_pass(
    shard: Shard,
    sites: Sites,
    parameters: Parameters,
    setting: Setting,
    update: Callable[[Rows, tuple[Array, Array]], tuple[Sites, Array, RowSums]],
) -> tuple[Sites, Array, Evidence]:
    rows, point = whiten(shard, setting), (parameters.fixed, parameters.cov, parameters.fixed_root, setting)
    posterior, before = _condition(rows, sites, parameters, setting)
    sites, sketch, row_sums = update(rows, posterior)
    information = inform(rows, *sites, setting)
    return sites, sketch, Evidence(sweep(information, *point)[1], information.total, row_sums, before)


def plain_pass(
    shard: Shard, sites: Sites, parameters: Parameters, setting: Setting, options: Options
) -> tuple[Sites, Evidence]:
    """The one to differentiate."""

    def update(rows: Rows, posterior: tuple[Array, Array]) -> tuple[Sites, Array, RowSums]:
        rule = compilation.Static(options.nodes)
        return update_sites(rows, sites, posterior, parameters, setting.dtype.type(1), setting, rule)

    new, _, evidence = _site_pass(shard, sites, parameters, setting, update)
    return new, evidence


def _mixed_sites(history: acceleration.History, coefficients: Array) -> Sites:
    last = history.value
    tau, nu = acceleration.mix(history, coefficients.astype(last.tau.dtype))
    overshot = tau < jnp.minimum(2 * last.tau, 0)
    return Sites(jnp.where(overshot, last.tau, tau), jnp.where(overshot, last.nu, nu))


def accelerated_pass(
    shard: Shard,
    history: acceleration.History,
    coefficients: Array,
    parameters: Parameters,
    damping: Array,
    rough: Array | None,
    setting: Setting,
    options: Options,
) -> tuple[acceleration.History, tuple[Evidence, Array]]:
    mixed, rule = _mixed_sites(history, coefficients), compilation.Static(options.nodes)

    def update(rows: Rows, posterior: tuple[Array, Array]) -> tuple[Sites, Array, RowSums]:
        if options.nodes and logistic.applies(setting):
            return logistic.update_sites(rows, mixed, posterior, damping, rough, setting, rule)
        return update_sites(rows, mixed, posterior, parameters, damping, setting, rule)

    sites, sketch, evidence = _site_pass(shard, mixed, parameters, setting, update)
    history, products = acceleration.push(history, sites, sketch)
    return history, (evidence, products)


def fixed_step(total: Array, ridge: Array, setting: Setting) -> tuple[Array, Array, Array, Array]:
    """The fixed effects, Ω with the ridge, a root of its inverse, and its log determinant."""
    omega, right = hierarchy.normal_equations(total, setting)
    omega += ridge * identity(omega)
    root = inverse_root(omega)
    return dot(dot(root, right), root), omega, root.T, -2 * jnp.sum(jnp.log(jnp.diagonal(root)))


def propose(
    point: Parameters, evidence: Evidence, penalty: Array, setting: Setting, options: Options
) -> tuple[Parameters, Assessment, Metric]:
    """The next parameters, with what was found at this point."""
    family, sums, rows = setting.family, evidence.sums, evidence.rows
    dispersion, p = jnp.exp(point.log_dispersion), len(point.fixed)
    penalty = penalty * family.can_separate
    ridge = penalty * dispersion / FIXED_PRIOR_SD**2 + (setting.status > 0)
    fixed, omega, root, logdet = fixed_step(sums.total, ridge, setting)
    restricted, zero = p * options.reml, jnp.zeros_like(dispersion)
    overdispersion, blur, frame = point.overdispersion, zero, frame_at(point.cov, setting)
    framed = dot(frame.into, point.cov)
    if rows is None or evidence.before is None:
        free = jnp.maximum(setting.nobs - restricted, 1)
        square = hierarchy.residual_square(sums.total, fixed, setting)
        dispersion = new_dispersion = jnp.where(square > 0, square / free, 1)
        loglik = -(setting.nobs * jnp.log(dispersion) + free + sums.logdet) / 2
    else:
        prior_square, old_logdet = evidence.before
        loglik, new_dispersion = rows.loglik - (prior_square / dispersion + old_logdet) / 2, dispersion
        blur = rows.blur / jnp.where(rows.leverage > 0, rows.leverage, 1)
        if family.has_dispersion:
            new_dispersion = (rows.misfit + dot(framed, sums.square)) / jnp.maximum(rows.expected - restricted, 1)
            new_dispersion = jnp.clip(new_dispersion, dispersion / 8, dispersion * 8)
        if family.estimates_shape:
            stepped = overdispersion + rows.shape_score / jnp.maximum(rows.shape_information, 1e-12)
            overdispersion = jnp.clip(stepped, overdispersion / 8, 4 * overdispersion + 0.1)
            overdispersion = jnp.maximum(overdispersion, least_overdispersion(overdispersion))
    if options.reml:
        back = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(setting.basis.fixed_back))))
        loglik += (p * jnp.log(2 * math.pi * dispersion) - logdet) / 2 + back

    stiffness = penalty * (new_dispersion / COV_PRIOR_SD) ** 2
    score = (sums.square / new_dispersion + sums.restriction - sums.trace) / 2 - stiffness * dot(point.cov, frame.out)
    information = sums.profiled(setting.nobs, family) / 2 + stiffness * dot(frame.out.T, frame.out)
    tolerance = tolerance_of(setting, options)
    cov = dot(frame.out, cone.scoring_step(framed, score, information, sums.trace, setting.structure, tolerance))
    proposal = Parameters(fixed, cov, jnp.log(new_dispersion), overdispersion, root if options.reml else None)

    # Separation moves a coefficient for ever by steps that shrink in standard errors, but not in themselves.
    drift = 10 * setting.nobs * tolerance**2 * family.can_separate
    scalars = [zero, zero] if rows is None else [setting.nobs / 2, rows.shape_information]
    metric = Metric(
        block_diag(identity(omega), frame.into, jnp.eye(2, dtype=omega.dtype)),
        block_diag(omega / dispersion + drift * identity(omega), information, jnp.diag(jnp.stack(scalars))),
    )
    return proposal, Assessment(loglik + setting.survey.constant, omega / dispersion, sums, frame, blur), metric


def flatten(parameters: Parameters) -> Array:
    """All but REML's root, which only follows the covariance."""
    return jnp.concatenate(
        [parameters.fixed, parameters.cov, jnp.stack([parameters.log_dispersion, parameters.overdispersion])]
    )
