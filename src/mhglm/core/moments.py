"""The paper's second stage: combine the groups' fits by matching moments."""

import operator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import compilation, hierarchy, logistic
from .algebra import dot, einsum, epsilon, half_solve, identity, product, transpose, unit_like
from .basis import Setting, fixed_part, whiten
from .condensing import condensed
from .engines import Engine, Local
from .factorizations import (
    inverse,
    inverse_root,
    largest_eigenvalue,
    positive_inverse_sqrt,
    positive_part,
    positive_projector,
)
from .family import Family
from .frame import frame_at, noise_is_lost
from .group_fits import Tally, fit_groups, pilot_overdispersion
from .hierarchy import Information, Sums, inform, sweep_sums
from .methods import Method
from .report import Fitted, Outcome, as_is, covariance_of_parameters
from .sites import marginals
from .status import Status, first_of
from .tiles import Rows, Shard


@dataclass(frozen=True)
class Moments(Method):
    """Perry's moment estimator. It is biased towards zero for binary and count data in small groups.

    Attributes:
        weighting: of the first step: "semi", "weighted" or "unweighted". Later steps are semi-weighted.
        steps: how many times the moments are matched. After one semi-weighted step the standard errors
            take the starting covariance as true, and can be far off.
        psd: the repair of a covariance that is not positive semidefinite: "shrink" scales down the noise
            that is subtracted, and "project" clips the eigenvalues.
    """

    weighting: str = "semi"
    steps: int = 2
    psd: str = "shrink"
    name: ClassVar = "moments"

    def __post_init__(self) -> None:
        self.require_choice("weighting", "semi", "weighted", "unweighted")
        self.require_choice("psd", "shrink", "project")
        self.require_counts("steps")

    def fit(self, engine: Engine, setting: Setting) -> Fitted:
        overdispersion = pilot_overdispersion(engine, setting)

        def first_stage(coarse: bool) -> tuple[Local, Any]:
            choices = compilation.Static((self.weighting == "unweighted", coarse))
            return engine.map(_first_stage, [engine.shards], overdispersion, setting, choices)

        coarse = logistic.may_be_coarse(engine, setting)
        local, (total, tally) = first_stage(coarse)
        if coarse and tally.unconverged:
            local, (total, tally) = first_stage(False)
        return combine_fits(engine, local, total, tally, setting, setting.family, self, overdispersion)


class Reduced(NamedTuple):
    information: Information
    pseudo_rows: Rows | None  # kept only for the unweighted method


def _first_stage(
    shard: Shard, overdispersion: Array, setting: Setting, choices: compilation.Static
) -> tuple[Reduced, tuple[Array, Tally]]:
    keep_rows, coarse = choices.value
    fits = fit_groups(whiten(shard, setting), overdispersion, setting, coarse and logistic.can_narrow(shard))
    rows = fits.as_rows()
    information = inform(rows, rows.weights, rows.y, setting)
    return Reduced(information, rows if keep_rows else None), (information.total, fits.tally.summed())


class _Start(NamedTuple):
    dispersion: Array
    standardizer: Array  # W with W·(mean Gzz)·W' = I
    mean_gram: Array
    cov: Array
    metric: Array  # the Gram matrix of the standardised columns of [X Z], in whitened ones
    status: Array


@compilation.step
def _start(total: Array, tally: Tally, setting: Setting, family: Family) -> _Start:
    structure, basis = setting.structure, setting.basis
    groups = jnp.maximum(setting.survey.groups, 1).astype(total.dtype)
    width, failed = structure.random_width, setting.status > 0
    per_level = jnp.repeat(groups, np.array([len(columns) for columns in structure.random]))
    mean_gram = dot(basis.random.T, dot(total[:width, :width], basis.random)) * structure.free / per_level
    standardizer = inverse_root(mean_gram + failed * identity(mean_gram))
    cov = dot(standardizer.T, standardizer)
    fixed_gram = hierarchy.normal_equations(total, setting)[0] / groups[-1]
    metric = dot(basis.fixed, dot(inverse(fixed_gram + failed * identity(fixed_gram)), basis.fixed.T))
    metric = metric.at[:width, :width].add(dot(basis.random, dot(cov, basis.random.T)))
    dispersion, exact = jnp.ones((), total.dtype), jnp.zeros((), bool)
    if family.has_dispersion:
        free = tally.nobs - tally.rank
        size = total[-1, -1] + jnp.sum(basis.origin**2) * setting.survey.weight
        exact = (free <= 0) | ~(tally.pearson > (16 * epsilon(total)) ** 2 * size)
        dispersion = jnp.where(exact, 1, tally.pearson / jnp.maximum(free, 1))
    status = first_of({Status.DISPERSION_UNIDENTIFIED: exact, Status.NOT_CONVERGED: tally.unconverged > 0})
    return _Start(dispersion, standardizer, mean_gram, structure.pack(cov), metric, jnp.maximum(status, setting.status))


def _unweighted(reduced: Reduced, metric: Array, setting: Setting) -> tuple[Information, Array]:
    """The information when each group's estimate has weight I, and the products that its noise then has.

    Each group's pseudo-rows must lie in one tile.
    """
    rows = reduced.pseudo_rows
    assert rows is not None
    both = jnp.moveaxis(jnp.concatenate([rows.columns, rows.y[None]]), -1, 0)
    root = both[:, :-1]
    squares = product(root, metric[..., None], transpose(root))
    squares += identity(squares) * jnp.all(root == 0, axis=1)
    solved, _ = half_solve(squares, jnp.concatenate([both, unit_like(squares)], axis=1))
    once, lower = jnp.split(solved, [both.shape[1]], axis=1)
    twice = product(transpose(lower), once)
    once = jnp.moveaxis(once, 0, -1)
    information = inform(rows._replace(columns=once[:-1]), jnp.ones_like(once[-1]), once[-1], setting)
    return information, einsum("rim,rjm->ij", twice, twice)


def _sums(information: Information, fixed: Array, cov: Array, setting: Setting) -> tuple[None, Sums]:
    return sweep_sums(information, fixed, cov, None, setting)


@compilation.step
def _fixed_step(total: Array, status: Array, setting: Setting) -> tuple[Array, Array]:
    omega, right = hierarchy.normal_equations(total, setting)
    unit_cov = inverse(omega + (status > Status.NOT_CONVERGED) * identity(omega))
    return dot(unit_cov, right), unit_cov


@compilation.step
def _cov_step(
    sums: Sums, used: Array, noise: Array | None, start: _Start, setting: Setting, method: Moments
) -> tuple[Array, Array]:
    """The new covariance at unit dispersion, from the sums under the weights that `used` gives."""
    structure, width = setting.structure, setting.structure.random_width
    degenerate = hierarchy.is_unidentified(sums.information)
    solver = inverse(sums.information + degenerate * identity(sums.information))
    trace, out = sums.trace, frame_at(used, setting).out
    if noise is not None:
        trace = einsum(
            "kab,ab,kl->l", hierarchy.directions(setting.basis.random, structure), noise[:width, :width], out
        )
    lower = dot(start.mean_gram, start.standardizer.T)
    matched = dot(dot(jnp.stack([sums.square / start.dispersion, trace]), solver), out.T)
    raw = structure.unpack(matched.at[1].add(-used))
    spread, bias = einsum("ia,sij,jb->sab", lower, raw, lower)
    if method.psd == "project":
        repaired = positive_part(spread - bias)
    else:
        root, projector = positive_inverse_sqrt(spread), positive_projector(spread)
        blocks = structure.block_of == np.unique(structure.block_of)[:, None]
        ratios = jax.vmap(largest_eigenvalue)(dot(root, dot(bias, root)) * (blocks[:, None] & blocks[..., None]))
        repaired = dot(projector, dot(spread - bias / jnp.maximum(ratios, 1)[structure.block_of], projector))
    return structure.pack(dot(start.standardizer.T, dot(repaired, start.standardizer))), degenerate


def _between(information: Information, cov: Array, setting: Setting) -> tuple[None, Array]:
    """What the random effects add to the covariance of the weighted sums."""
    covs = hierarchy.priors(cov, setting)
    levels = hierarchy.ascend(information.cross, information.tree, [jnp.zeros_like(prior) for prior in covs])
    pairs = zip(levels, covs, strict=True)
    return None, jnp.sum(
        jnp.stack([einsum("aim,ab,bjm->ij", level.reduced, prior, level.reduced) for level, prior in pairs]), axis=0
    )


@compilation.step
def _sandwich(bread: Array, within: Array, between: Array, setting: Setting) -> Array:
    return dot(bread, dot(hierarchy.normal_equations(within + between, setting)[0], bread))


def _sums_and_loglik(
    shard: Shard, reduced: Reduced, fixed: Array, cov: Array, dispersion: Array, overdispersion: Array, setting: Setting
) -> tuple[None, tuple[Sums, Array]]:
    """The rows' part of Laplace's formula at the empirical Bayes means. The summaries alone give far too much."""
    posterior, sums = hierarchy.sweep(reduced.information, fixed, cov, None, setting)
    rows = whiten(shard, setting)
    family, weights = setting.family.at(overdispersion), rows.safe_weights
    eta = marginals(rows, fixed_part(rows, fixed, setting), *posterior)[0] + rows.offset
    if family.functions.positive:
        eta = jnp.maximum(eta, epsilon(eta) * family.functions.of_mean(rows.y))
    terms = (
        weights * family.kernel(rows.y, eta) / dispersion
        + family.excess(weights / dispersion)
        - jnp.log(dispersion) / 2
    )
    if setting.family.estimates_shape:
        terms += family.constant(rows.y, weights)
    return None, (sums, rows.total(terms))


@compilation.step
def _conclude(
    fixed: Array,
    unit_cov: Array,
    cov: Array,
    sums: Sums,
    loglik: Array | None,
    degenerate: Array,
    start: _Start,
    tally: Tally,
    setting: Setting,
    family: Family,
) -> tuple[Array, Array, Array | None, Array]:
    dispersion, nobs = start.dispersion, jnp.maximum(tally.nobs, 1).astype(cov.dtype)
    frame = frame_at(cov, setting)
    if loglik is not None:
        loglik += setting.survey.constant - (dot(dot(frame.into, cov), sums.square) / dispersion + sums.logdet) / 2
    elif family.is_linear:
        square = tally.pearson + hierarchy.residual_square(sums.total, fixed, setting)
        loglik = tally.constant - (square / dispersion + nobs * jnp.log(dispersion) + sums.logdet) / 2
    cov_cov = covariance_of_parameters(sums, frame, cov, dispersion, nobs, family)
    lost = noise_is_lost(cov, setting) & ~degenerate & family.has_dispersion
    problems = {Status.COVARIANCE_UNIDENTIFIED: degenerate, Status.DISPERSION_UNIDENTIFIED: lost}
    status = jnp.maximum(start.status, first_of(problems))
    return dispersion * unit_cov, cov_cov, loglik, status


def combine_fits(
    engine: Engine,
    local: Local,
    total: Array,
    tally: Tally,
    setting: Setting,
    family: Family,
    method: Moments,
    overdispersion: Array,
) -> Fitted:
    """`local` holds each shard's `Reduced`. `family` is that of the data, whatever `setting` says."""
    start = _start(total, tally, setting, family)
    fixed: Any = np.zeros(len(setting.structure.fixed), setting.dtype)
    cov: Any = start.cov if method.weighting == "semi" else np.zeros(start.cov.shape, setting.dtype)
    information = condensed(engine, engine.select(operator.attrgetter("information"), local), setting)
    weighted, noise = information, None
    if method.weighting == "unweighted":
        weighted, noise = engine.map(_unweighted, [local], start.metric, setting)

    def step(weighted: Local, noise: Array | None, fixed: Array, cov: Array) -> tuple[Array, Array, Array, Array]:
        _, sums = engine.map(_sums, [weighted], fixed, cov, setting)
        fixed, unit_cov = _fixed_step(sums.total, start.status, setting)
        _, sums = engine.map(_sums, [weighted], fixed, cov, setting)
        return fixed, unit_cov, *_cov_step(sums, cov, noise, start, setting, method)

    def later_step(state: tuple) -> tuple:
        *new, degenerate = step(information, None, state[0], state[2])
        return *new, degenerate | state[3]

    if method.weighting == "semi":
        state = engine.repeat(method.steps, later_step, (fixed, np.zeros(fixed.shape * 2, fixed.dtype), cov, np.False_))
    else:
        state = engine.repeat(method.steps - 1, later_step, step(weighted, noise, fixed, cov))
    fixed, unit_cov, cov, degenerate = cast(tuple[Array, ...], state)
    if method.steps == 1 and method.weighting != "semi":
        _, between = engine.map(_between, [weighted], cov, setting)
        unit_cov = _sandwich(unit_cov, total if noise is None else noise, between, setting)
    if setting.family.is_linear or not setting.family.has_likelihood:
        sums, loglik = engine.map(_sums, [information], fixed, cov, setting)[1], None
    else:
        point = fixed, cov, start.dispersion, overdispersion
        _, (sums, loglik) = engine.map(_sums_and_loglik, [engine.shards, local], *point, setting)
    fixed_cov, cov_cov, loglik, status = _conclude(
        fixed, unit_cov, cov, sums, loglik, degenerate, start, tally, setting, family
    )

    outcome = Outcome(
        fixed, fixed_cov, cov, cov_cov, start.dispersion, overdispersion, loglik, status, np.int32(method.steps)
    )
    return Fitted(outcome, as_is, [information])
