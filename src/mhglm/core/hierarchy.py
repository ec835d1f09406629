"""The linear mixed model in information form, for any depth of nesting, at unit dispersion.

Going up, each group's own effects are integrated out, and what is left is summed into its parent. Going
down gives every group's posterior. The letters are those of docs/methods.md.
All is in whitened columns, which every level shares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import compilation
from .algebra import dot, einsum, epsilon, held, identity, inner, product, symmetric, transpose, unit_like
from .basis import Setting
from .factorizations import is_degenerate, square_root
from .family import Family
from .frame import root_at
from .structure import Structure
from .tiles import Rows, Tree, group_products, spread, stored, sum_into, total_products


class Information(NamedTuple):
    """Weighted products of the columns and, last, the working response."""

    cross: Float[Array, "random_width width+1 slots"]  # of each innermost group's random columns with all
    total: Float[Array, "width+1 width+1"]  # over the shard
    tree: Tree


class Level(NamedTuple):
    """One level's groups, given their ancestors' effects. A is their `cross`, whose first columns are Gzz."""

    cov: Array  # C
    gain: Array  # C A
    reduced: Array  # K A, which goes up to the parent
    explained: Array  # the sum of A' C A, for the columns that are not random
    logdet: Array  # the sum of log det(I + Gzz Σ)

    @property
    def precision(self) -> Array:
        """P."""
        return self.reduced[:, : len(self.cov)]

    @property
    def keep(self) -> Array:
        """K."""
        return identity(self.cov) - transpose(self.gain[:, : len(self.cov)])


class Posterior(NamedTuple):
    """Of one level's groups. Means have a column for each residual; a path adds the ancestors' effects."""

    mean: Float[Array, "random_width residuals slots"]
    score: Float[Array, "random_width residuals slots"]  # Z' V⁻¹ residual
    path_mean: Float[Array, "random_width residuals slots"]
    path_cov: Float[Array, "random_width random_width slots"]
    parent_cov: Float[Array, "random_width random_width slots"] | None


class Sums(NamedTuple):
    """Sums over groups. With V the marginal covariance of the rows, E_k is its derivative by parameter k.

    The parameters are those of the `Frame` at the covariance where the sums were taken.
    """

    total: Float[Array, "width+1 width+1"]  # products of the columns in V⁻¹
    logdet: Array
    square: Float[Array, " k"]  # r' V⁻¹ E_k V⁻¹ r for the residual r
    restriction: Float[Array, " k"]  # the same, summed over the columns that REML adds
    trace: Float[Array, " k"]  # tr(V⁻¹ E_k)
    information: Float[Array, "k k"]  # tr(V⁻¹ E_k V⁻¹ E_l)

    def profiled(self, nobs: Array, family: Family) -> Array:
        """The `information` that is left if the dispersion is unknown."""
        if not family.has_dispersion:
            return self.information
        return self.information - jnp.outer(self.trace, self.trace) / nobs


@compilation.kernel
def inform(rows: Rows, tau: Array, nu: Array, setting: Setting) -> Information:
    """The information of rows whose log-likelihoods are nu·η - tau·η²/2."""
    split = setting.structure.random_width
    cross = group_products(rows.columns, split, tau, nu, rows.tree, setting.dtype)
    top = jnp.sum(cross, axis=-1)
    rest = total_products(rows.columns[split:], tau, nu, setting.dtype)
    # Only a dispersion needs the working response's own square.
    square = top.dtype.type(0)
    if setting.family.has_dispersion:
        square = jnp.sum(held(nu**2 / jnp.where(tau > 0, tau, jnp.inf)))
    corner = jnp.concatenate([rest, jnp.append(rest[:, -1], square)[None]])
    return Information(cross, _bordered(top, corner), rows.tree)


def _bordered(top: Array, corner: Array) -> Array:
    """A symmetric matrix from its first rows and its last diagonal block."""
    return jnp.concatenate([top, jnp.concatenate([top[:, len(top) :].T, corner], axis=1)])


@jax.custom_jvp
def _absorb(cross: Array, prior: Array) -> Level:
    """For a prior of any rank, one column of its root at a time. Through C itself, rounding would grow as Gzz²."""
    width = len(cross)

    def take_in(state: tuple[Array, Array], direction: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        along, kept_along = (held(inner(direction[:, None, None], part)) for part in state)
        pivot = held(1 + inner(direction[:, None], along[:width]))
        scale = held(jax.lax.rsqrt(pivot))
        halves = half_cross, half = held(along * scale), held(kept_along * scale)
        reduced, keep = (part - half_cross[:width, None] * row for part, row in zip(state, halves, strict=True))
        return (reduced, keep), (half_cross, half_cross[width:], half, pivot)

    start = cross, unit_like(cross[:, :width])
    (reduced, _), (half_cross, rest, half, pivots) = jax.lax.scan(take_in, start, square_root(prior).T)
    cov, gain = (product(transpose(half), part) for part in (half, half_cross))
    return Level(cov, gain, reduced, einsum("aim,ajm->ij", rest, rest), jnp.sum(jnp.log(pivots)))


@_absorb.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Level, Level]:
    # The prior's root has no derivative where the prior is singular, but the result has.
    level, d_cross, d_prior = _absorb(*primals), tangents[0], tangents[1][..., None]
    keep, d_gram = level.keep, symmetric(d_cross[:, : len(d_cross)])
    by_data, by_prior = d_cross - product(d_gram, level.gain), product(d_prior, level.reduced)
    left, right = jnp.concatenate([level.gain, level.reduced]), jnp.concatenate([d_cross + by_data, by_prior])
    return level, Level(
        product(transpose(keep), d_prior, keep) - product(level.cov, d_gram, level.cov),
        product(level.cov, by_data) + product(transpose(keep), by_prior),
        product(keep, by_data) - product(level.precision, by_prior),
        symmetric(einsum("aim,ajm->ij", left[:, len(keep) :], right[:, len(keep) :])),
        jnp.sum(level.precision * d_prior + level.cov * d_gram),
    )


def priors(parameters: Array, setting: Setting) -> list[Array]:
    """Each level's covariance, in whitened columns."""
    cov, random = setting.structure.unpack(parameters), setting.basis.random
    return [dot(dot(random[:, span], cov[span, span]), random[:, span].T) for span in setting.structure.spans]


def directions(axes: Float[Array, "random_width q"], structure: Structure) -> Array:
    """The derivatives of the priors by the parameters of a covariance along these axes."""
    return einsum("ai,kij,bj->kab", axes, structure.units(axes.dtype), axes)


def residuals(fixed: Array, others: Array | None, setting: Setting) -> Array:
    """Combinations of the columns: the residual at `fixed`, then the fixed columns times `others`."""
    first = jnp.append(-dot(setting.basis.fixed, fixed), 1)[:, None]
    if others is None:
        return first
    return jnp.concatenate([first, jnp.pad(dot(setting.basis.fixed, others), ((0, 1), (0, 0)))], axis=1)


def _into_parents(values: Array, tree: Tree, depth: int) -> Array:
    return sum_into(values, tree.parents[depth - 1], len(tree.codes[depth - 1]))


def ascend(cross: Array, tree: Tree, covs: Sequence[Array]) -> list[Level]:
    levels: list[Level] = []
    for depth in reversed(range(len(covs))):
        levels.insert(0, _absorb(cross, covs[depth]))
        if depth:
            cross = _into_parents(levels[0].reduced, tree, depth)
    return levels


def in_own_columns(
    information: Information, levels: Sequence[Level], depth: int, columns: Array, prior: Array
) -> tuple[Array, Array]:
    """A level's `cov`, and its `gain` on the random columns, for the effects of `columns`, which may be collinear."""
    innermost = depth + 1 == len(levels)
    cross = information.cross if innermost else _into_parents(levels[depth + 1].reduced, information.tree, depth + 1)
    half = einsum("ai,abm->ibm", columns, cross[:, : len(cross)])
    own = _absorb(jnp.concatenate([einsum("ibm,bj->ijm", half, columns), half], axis=1), prior)
    return own.cov, own.gain[:, len(prior) :]


def descend(levels: Sequence[Level], tree: Tree, combinations: Array) -> list[Posterior]:
    found: list[Posterior] = []
    for depth, level in enumerate(levels):
        mean, score = (product(part, combinations[..., None]) for part in (level.gain, level.reduced))
        above, parent_cov, path_cov = 0, None, level.cov
        if depth:
            above = spread(found[-1].path_mean, tree.parents[depth - 1])
            parent_cov = spread(found[-1].path_cov, tree.parents[depth - 1])
            mean -= product(level.gain[:, : len(mean)], above)
            score -= product(level.precision, above)
            path_cov += product(transpose(level.keep), parent_cov, level.keep)
        found.append(Posterior(mean, score, above + mean, path_cov, parent_cov))
    return found


def total_logdet(levels: Sequence[Level]) -> Array:
    return sum((level.logdet for level in levels[1:]), levels[0].logdet)


def random_products(rows: Rows, tau: Array, residual: Array, setting: Setting) -> Array:
    """The `cross` of the random columns alone, which is enough once the fixed part is taken from the response."""
    width = setting.structure.random_width
    residual = stored(lambda: residual, rows.tree)
    return group_products(rows.columns[:width], width, tau, residual, rows.tree, setting.dtype)


def condition(cross: Array, tree: Tree, parameters: Array, setting: Setting) -> tuple[list[Level], list[Posterior]]:
    """The posterior, from `random_products`."""
    levels = ascend(cross, tree, priors(parameters, setting))
    return levels, descend(levels, tree, jnp.eye(cross.shape[1], dtype=cross.dtype)[:, -1:])


def marginal_precision(level: Level, posterior: Posterior) -> tuple[Array, Array]:
    """Z' V⁻¹ Z given the ancestors' effects, and with them integrated out too."""
    precision = level.precision
    if posterior.parent_cov is None:
        return precision, precision
    return precision, precision - product(precision, posterior.parent_cov, precision)


def _kronecker(left: Array, right: Array) -> Array:
    """The sum over groups of left[b, c]·right[d, a], from the distinct entries of these symmetric matrices."""
    rows, columns = np.triu_indices(len(left))
    place = np.zeros(left.shape[:2], np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    distinct = dot(left[rows, columns], right[rows, columns].T)
    return distinct.ravel()[place[None, :, :, None] * len(rows) + place[:, None, None, :]]


def _by_level(axes: Array, structure: Structure) -> list[tuple[Array, Array]]:
    """Each level's axes, and the derivatives of its covariance by its own parameters."""
    units = structure.units(axes.dtype)
    return [(axes[:, span], units[structure.parameters_of(k), span, span]) for k, span in enumerate(structure.spans)]


def _own_information(level: Level, posterior: Posterior, axes: Array, units: Array) -> Array:
    """Each group's precision is turned to the axes before it is squared."""
    left, marginal = (einsum("ai,abm,bj->ijm", axes, part, axes) for part in marginal_precision(level, posterior))
    kronecker = _kronecker(left, left if posterior.parent_cov is None else 2 * marginal - left)
    return einsum("kab,abcd,lcd->kl", units, kronecker, units)


def _information(
    levels: Sequence[Level], posteriors: Sequence[Posterior], tree: Tree, axes: Array, structure: Structure
) -> Array:
    """Minus the Hessian of log det V, by the chain rule up the tree."""
    total, units = jnp.zeros((0, 0), axes.dtype), directions(axes, structure)
    below = None  # minus the derivatives of each group's gram by the deeper levels' parameters
    for depth, turned in reversed(list(enumerate(_by_level(axes, structure)))):
        level, own, parent_cov = levels[depth], units[structure.parameters_of(depth)], posteriors[depth].parent_cov
        precision, own_block = level.precision, _own_information(level, posteriors[depth], *turned)
        wide = precision[:, :, None]
        passed = product(wide, jnp.moveaxis(own, 0, -1)[..., None], wide)
        if below is None:
            total = own_block
        else:
            keep, cov = level.keep[:, :, None], level.cov[:, :, None]
            through = mixed = product(keep, below, transpose(keep))
            if parent_cov is not None:
                mixed = through - 2 * product(through, product(parent_cov, precision)[:, :, None])
            between = einsum("kab,bal->kl", own, jnp.sum(mixed, axis=-1))
            doubled = 2 * posteriors[depth].path_cov[:, :, None] - cov
            total += einsum("abkm,balm->kl", product(below, cov), product(below, doubled))
            total = jnp.block([[own_block, between], [between.T, total]])
            passed = jnp.concatenate([passed, through], axis=2)
        if depth:
            below = _into_parents(passed, tree, depth)
    return symmetric(total)


def score_parts(
    levels: Sequence[Level], posteriors: Sequence[Posterior], axes: Array, structure: Structure
) -> list[Array]:
    """The `square`, `restriction` and `trace` of `Sums`."""
    parts = []
    for level, posterior, (own, units) in zip(levels, posteriors, _by_level(axes, structure), strict=True):
        score = einsum("ai,aem->iem", own, posterior.score)
        sums = [einsum("aem,bem->ab", part, part) for part in (score[:, :1], score[:, 1:])]
        sums.append(dot(own.T, dot(jnp.sum(marginal_precision(level, posterior)[1], axis=-1), own)))
        parts.append(einsum("sab,kab->sk", jnp.stack(sums), units))
    return list(jnp.concatenate(parts, axis=1))


def marginal_total(information: Information, levels: Sequence[Level]) -> Array:
    top = jnp.sum(levels[0].reduced, axis=-1)
    corner = information.total[len(top) :, len(top) :] - sum(level.explained for level in levels)
    return symmetric(_bordered(top, corner))


@compilation.kernel
def sweep(
    information: Information, fixed: Array, parameters: Array, others: Array | None, setting: Setting
) -> tuple[tuple[Array, Array], Sums]:
    """The mean and covariance of each innermost group's summed effects, and the moment sums."""
    tree, axes = information.tree, dot(setting.basis.random, root_at(parameters, setting))
    levels = ascend(information.cross, tree, priors(parameters, setting))
    posteriors = descend(levels, tree, residuals(fixed, others, setting))
    square, restriction, trace = score_parts(levels, posteriors, axes, setting.structure)
    logdet = total_logdet(levels)
    fisher = _information(levels, posteriors, tree, axes, setting.structure)
    moments = Sums(marginal_total(information, levels), logdet, square, restriction, trace, fisher)
    return (posteriors[-1].path_mean[:, 0], posteriors[-1].path_cov), moments


def normal_equations(total: Array, setting: Setting) -> tuple[Array, Array]:
    """Ω and the right-hand side of the fixed effects."""
    projected = dot(setting.basis.fixed.T, total[:-1])
    return dot(projected[:, :-1], setting.basis.fixed), projected[:, -1]


def residual_square(total: Array, fixed: Array, setting: Setting) -> Array:
    combination = residuals(fixed, None, setting)[:, 0]
    return dot(combination, dot(total, combination))


def sweep_sums(
    information: Information, fixed: Array, parameters: Array, others: Array | None, setting: Setting
) -> tuple[None, Sums]:
    return None, sweep(information, fixed, parameters, others, setting)[1]


def is_unidentified(information: Array, scale: Array | None = None) -> Array:
    """Whether some direction of the covariance parameters has no information beyond rounding."""
    scale = jnp.diagonal(information) if scale is None else scale
    return is_degenerate(
        information, scale + 1e-3 * jnp.max(scale) * epsilon(scale) ** 0.25, 20 * epsilon(scale) ** 0.75
    )
