"""The working linear model: the one that approximates a fit, at given effects."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.products import linear_form
from mhglm.data.tiles import Rows
from mhglm.linalg.dense import with_ridge
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel, family_on, fixed_part, random_columns
from mhglm.lmm.solver import At, MomentSums, RowWork, Sites, covariance_of_parameters, normal_equations
from mhglm.methods.separation import FIXED_PRIOR_SD
from mhglm.runtime import compilation


class Working(RowWork):
    """Its sites are those of Fisher scoring."""

    point: Parameters

    @abc.abstractmethod
    def random_part(self, rows: Rows, model: WorkingModel, effects: Any) -> Array:
        """z'u for each row, from the shard's effects."""

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        return _working_sites(rows, local[0], self, model)

    def linear_model(self, rows: Rows, model: Any, *local: Any) -> tuple[Rows, Sites]:
        return (
            _linearized(rows, local[0], self, model)
            if model.family._is_joint
            else super().linear_model(rows, model, *local)
        )


class Expanded(Working):
    """A shard's effects have a row for each innermost group: its ancestors' and its own, in working coordinates."""

    def random_part(self, rows: Rows, model: WorkingModel, effects: Any) -> Array:
        return linear_form(effects.T, random_columns(rows, model), rows.tree)


def _mean(rows: Rows, effects: Any, work: Working, model: WorkingModel) -> Array:
    return fixed_part(rows, work.point.fixed, model) + work.random_part(rows, model, effects)


@compilation.jit_heavy
def _working_sites(rows: Rows, effects: Any, work: Working, model: WorkingModel) -> Sites:
    return working_sites(rows, _mean(rows, effects, work, model), work.point.theta, model)


def working_sites(rows: Rows, mean: Array, theta: Array, model: WorkingModel) -> Sites:
    """Those of Fisher scoring, where η less the offset is `mean`."""
    family = family_on(rows, model.family, theta)
    eta = jnp.where(rows.live, mean + rows.offset, family.functions.sign or 1)
    tau = rows.weights * family.information(eta)
    return Sites(tau, tau * mean + rows.weights * family.derivatives(rows.y, eta)[1])


@compilation.jit_heavy
def _linearized(rows: Rows, effects: Any, work: Working, model: WorkingModel) -> tuple[Rows, Sites]:
    """With several η, a row stands once for its mean and once for each varying parameter, as if they were unrelated."""
    family: Any = family_on(rows, model.family, work.point.theta)
    owners = np.array(model.structure.owners)[:, None, None]
    by_predictor = [jnp.where(owners == name, rows.columns, 0) for name in model.structure.varying]
    etas, parts = [_mean(rows._replace(columns=part), effects, work, model) for part in by_predictor], []
    for slopes, score, information in family.linearized(etas):
        columns = sum(own * jnp.broadcast_to(slope, own.shape) for own, slope in zip(by_predictor, slopes, strict=True))
        tau, mean = jnp.maximum(information, 0), sum(eta * slope for eta, slope in zip(etas, slopes, strict=True))
        own: Any = columns, tau, tau * mean + score
        parts.append([jnp.where(jnp.broadcast_to(rows.live, part.shape), part, 0) for part in own])
    columns, tau, nu = jax.tree.map(lambda *own: jnp.concatenate(own, axis=-1), *parts)
    return Rows(columns, nu, tau, rows.offset, rows.tree), Sites(tau, nu)


@compilation.jit_light
def expected_covariances(
    sums: MomentSums, at: At, point: Parameters, prior: Any, model: OutlinedModel
) -> tuple[Array, Array]:
    """Of the fixed effects and of the covariance parameters, from the sums under those sites and any weak prior."""
    dispersion = jnp.exp(point.log_dispersion)
    cov_cov = covariance_of_parameters(sums, at.coordinates, point.cov, dispersion, model.nobs, model.traits)
    omega = normal_equations(sums.total, model)[0] / dispersion
    return inverse(with_ridge(omega, jnp.where(prior, FIXED_PRIOR_SD**-2, 0))), cov_cov
