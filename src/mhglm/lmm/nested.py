"""The solver for one factor, or for nested ones. A shard holds whole top-level groups, so it is solved alone.

The effects are integrated out level by level, in the whitened columns that all levels share. Going up, each group's own
are integrated out, and what is left is summed into its parent. Going down gives every group's posterior. For a group
with the products G_z = [G_zz G_zx s_z] and the prior covariance Σ:

    C = (Σ⁻¹ + G_zz)⁻¹        K = I - G_zz C        P = K G_zz

E_k is ∂Σ/∂σ_k for a covariance along given axes. S is the posterior covariance of the sum of a group's ancestors.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.padding import filled
from mhglm.data.products import cubic_form, cubic_products, group_products, linear_form, quadratic_form, total_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Rows, Shard, Tree, spread, sum_into
from mhglm.linalg.dense import dot, einsum, identity, inner, product, symmetric, transpose, unit_like
from mhglm.linalg.factorizations import square_root, upper_inverse
from mhglm.lmm.model import LinearModel, OutlinedModel, fixed_part, whiten
from mhglm.lmm.pairs import CubicSums, Pairs, through_levels
from mhglm.lmm.precision import with_floats_as
from mhglm.lmm.solver import (
    At,
    Effects,
    Fitted,
    LevelEffects,
    Marginals,
    MomentSums,
    Outcome,
    RowWork,
    Sites,
    Solved,
    Solver,
    fixed_at,
    heeded,
    residuals,
    with_pairs,
)
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local, Traced
from mhglm.runtime.fusion import barrier, materialized, short_scan
from mhglm.runtime.segments import take
from mhglm.runtime.tracing import Static, keeping_its_rule

_MOST_UNROLLED = 6  # random columns, whose elimination is then twice as quick as in a loop


class GroupProducts(NamedTuple):
    """The sites, summed as far as they can be without the parameters."""

    cross: Float[Array, "random_width width+1 slots"]  # G_z of each innermost group
    total: Float[Array, "width+1 width+1"]  # over the shard
    tree: Tree


class Level(NamedTuple):
    """One level's groups, given their ancestors' effects."""

    cov: Array  # C
    gain: Array  # C G_z
    reduced: Array  # K G_z, which goes up to the parent
    explained: Array  # the sum of G_z' C G_z, for the columns that are not random
    logdet: Array  # the sum of log det(I + G_zz Σ)

    @property
    def precision(self) -> Array:
        """P: the precision with which the group's rows measure a shift of its effects' mean."""
        return self.reduced[:, : len(self.cov)]

    @property
    def shrinkage(self) -> Array:
        """K: the share of the group's residual that its own effects leave."""
        return identity(self.cov) - transpose(self.gain[:, : len(self.cov)])


class Posterior(NamedTuple):
    """Of one level's groups. Means have a column for each residual; a path adds the ancestors' effects."""

    mean: Float[Array, "random_width residuals slots"]
    score: Float[Array, "random_width residuals slots"]  # a = Z' V⁻¹ residual
    path_mean: Float[Array, "random_width residuals slots"]
    path_cov: Float[Array, "random_width random_width slots"]
    parent_cov: Float[Array, "random_width random_width slots"] | None


class _Given(NamedTuple):
    """What a shard needs of `At`."""

    covs: Sequence[Array]
    fixed: Any
    axes: Array
    share: Any


class NestedSolver(Solver):
    """With sites that it is `holding`, its `rows` are their `GroupProducts`."""

    unsummed: Sequence[Local] = ()  # the rows and those sites, if they have cubic terms

    takes_single: ClassVar = True

    def solve(self, at: At, work: RowWork | None = None, local: Sequence[Local] = ()) -> Solved:
        """The work on the rows is at the given β. A shard then sums its new sites at once, which halves the passes."""
        engine, model, axes = self.engine, self.model.linear, at.coordinates.axes
        covs, data, rows, prior, pairs = priors(at.cov, model), self.rows, None, None, None
        given = _Given(covs, at.fixed, axes, at.share)
        if work is not None and at.ridge is None:
            local, (scores, rows, *rest) = engine.map(_at_fixed, [data, *local], work, given, Static(True), self.model)
            return Solved(MomentSums._make([None, rest[0][1], *scores]), None, None, None, local, rows, *rest)

        # Beside work on the rows, the scores at the last β have the same fixed point, and save a round. REML's need the
        # new Ω⁻¹. A linear model's need the new β, or its step might lower the likelihood that judges it.
        is_known = at.ridge is None or (work is not None and not at.restricted)
        scoring = (at.fixed, axes) if is_known and at.fixed is not None else None
        if work is None:
            levels, (gram, total, logdet, scores) = engine.map(_eliminate, [data], covs, scoring, model)
        else:
            shared = work, given, scoring, self.model
            both, ((gram, total, logdet, scores), rows, prior, pairs) = engine.map(_moved, [data, *local], *shared)
            local, levels = (engine.select(operator.itemgetter(k), both) for k in (0, 1))
        fit, combinations = fixed_at(total, at, model)
        if scoring is None:
            _, scores = engine.map(_substitute, [levels], combinations, axes, model)
        return Solved(MomentSums(total, logdet, *scores), fit, gram, None, local if work else None, rows, prior, pairs)

    def holding(self, work: RowWork, local: Sequence[Local] = ()) -> "NestedSolver":
        products = self.engine.map(_held, [self.rows, *local], work, self.model)[0]
        return NestedSolver(self.engine, products, self.model, [self.rows, *local] if work.is_skewed else ())

    def fitted(self, outcome: Outcome, at: At | None = None) -> Fitted:
        def effects(outcome: Outcome, paths: Static) -> tuple[Local, list[Effects]]:
            model = self.model if self.unsummed else self.model.linear
            return self.engine.map(_shard_effects, [self.rows, *self.unsummed], outcome, paths, model)[0], []

        return Fitted(outcome, effects)

    def in_parts(self, function: Callable[..., Any], local: Sequence[Local], *shared: Any) -> Any:
        return self.engine.map(_of_one_shard, [self.rows, *local], Static(function), shared, self.model)[1]


def _at_fixed(data: Shard | Rows, *arguments: Any) -> tuple[Any, tuple]:
    *local, work, given, with_scores, model = arguments
    rows = whiten(data, model)
    sites = work.sites(rows, model, *local)
    marginals, scores, prior, pairs = _posterior(rows, sites, given, with_scores, model.linear)
    kept, sums = work.update(rows, sites, marginals, model, *local)
    return kept, (scores, sums, prior, pairs)


def _moved(data: Shard | Rows, *arguments: Any) -> tuple[tuple[Any, Any], tuple]:
    *local, work, given, scoring, model = arguments
    rows = whiten(data, model)
    kept, (_, *sums) = _at_fixed(rows, *local, work, given, Static(False), model)
    levels, totals = _eliminate(products_of(rows, work.moved(kept), model), given.covs, scoring, model.linear)
    return (kept, levels), (totals, *sums)


def _held(data: Shard | Rows, *arguments: Any) -> tuple[GroupProducts, None]:
    *local, work, model = arguments
    rows, sites = work.linear_model(whiten(data, model), model, *local)
    return products_of(rows, sites, model), None


def _of_one_shard(data: Shard | Rows, *arguments: Any) -> tuple[None, Any]:
    *local, function, shared, model = arguments
    return None, _in_one_program(function, whiten(data, model), local, shared, model.linear)


@compilation.jit_heavy
def _in_one_program(
    function: Static, rows: Rows, local: Sequence[Any], shared: Sequence[Any], model: LinearModel
) -> Any:
    rows, local = jax.tree.map(lambda leaf: leaf[None], (rows, local))
    return function.value(NestedSolver(Traced(rows), rows, model), *local, *shared)


# From rows to groups, and back.


def products_of(rows: Rows, sites: Sites, model: OutlinedModel) -> GroupProducts:
    """Only a dispersion needs the working response's own square. Without one, that entry of `total` is 0."""
    return _products(rows, sites._replace(third=None), Static(model.traits.has_dispersion), model.linear)


@compilation.jit_heavy
def _products(rows: Rows, sites: Sites, with_square: Static, model: LinearModel) -> GroupProducts:
    (tau, nu, _), width, dtype = sites, model.structure.random_width, model.dtype
    cross = group_products(rows.columns, width, tau, nu, rows.tree, dtype)
    corner = jnp.zeros((1, 1), dtype)
    if with_square.value:
        corner += jnp.sum(barrier(nu**2 / jnp.where(tau > 0, tau, jnp.inf)), dtype=dtype)
    if len(rows.columns) > width:
        corner = _bordered(total_products(rows.columns[width:], tau, nu, dtype), corner)
    return GroupProducts(cross, _bordered(jnp.sum(cross, axis=-1), corner), rows.tree)


def _bordered(top: Array, corner: Array) -> Array:
    """A symmetric matrix from its first rows and its last diagonal block."""
    return jnp.concatenate([top, jnp.concatenate([top[:, len(top) :].T, corner], axis=1)])


@compilation.jit_heavy
def _posterior(
    rows: Rows, sites: Sites, given: _Given, with_scores: Static, model: LinearModel
) -> tuple[Marginals, tuple[Array, ...] | None, tuple[Array, Array], Array | None]:
    """With any `_scores`, and the `prior` and `pairs` of `Solved`. Only the residual needs the fixed columns."""
    width, shift = model.structure.random_width, materialized(fixed_part(rows, given.fixed, model))
    cross = group_products(rows.columns[:width], width, sites.tau, sites.nu - sites.tau * shift, rows.tree)
    levels = upward_pass(cross, rows.tree, [cov.astype(cross.dtype) for cov in given.covs])
    posteriors = downward_pass(levels, rows.tree, None)
    square = reduce(jnp.add, (jnp.sum(own.mean * own.score) for own in posteriors))
    scores = _scores(levels, posteriors, rows.tree, given.axes, model) if with_scores.value else None
    prior = square.astype(model.dtype), _logdet(levels).astype(model.dtype)
    marginals = _marginals(rows, shift, posteriors[-1])
    if (t := sites.third) is None:
        return marginals, scores, prior, None

    found, random = _pairs(rows, t, marginals.variance, levels, posteriors), rows.columns[:width]
    change = quadratic_form(found[-1].path_cov, random, rows.tree)
    third = cubic_form(found[-1].cumulant, random, rows.tree) - t * marginals.variance**3
    by_level = zip(found, _by_level(dot(model.basis.random, given.axes), model.structure), strict=True)
    pairs = [
        einsum("ai,ab,bj,kij->k", axes, jnp.sum(own.score, axis=-1, dtype=model.dtype), axes, units)
        for own, (axes, units) in by_level
    ]
    return with_pairs(marginals, change, third, given.share), scores, prior, heeded(jnp.concatenate(pairs), given.share)


def _pairs(rows: Rows, t: Array, variance: Array, levels: list[Level], posteriors: list[Posterior]) -> list[Pairs]:
    random = rows.columns[: len(levels[0].cov)]
    own = group_products(random, len(random), (t * variance) ** 2, None, rows.tree)
    sums = CubicSums(cubic_products(random, t, rows.tree), own)
    return through_levels(sums, levels, [own.path_cov for own in posteriors], rows.tree)


def _marginals(rows: Rows, shift: Array, innermost: Posterior) -> Marginals:
    """shift + z'mean and z'·cov·z for each row, from its innermost group's effects with those of its ancestors."""
    random = rows.columns[: len(innermost.path_cov)]
    mean, cov = barrier(innermost.path_mean[:, 0]), barrier(innermost.path_cov)
    return Marginals(shift + linear_form(mean, random, rows.tree), quadratic_form(cov, random, rows.tree))


# Up and down the levels.


@jax.custom_jvp
def integrate_out(cross: Array, prior: Array) -> Level:
    """For a prior of any rank, one column of its root at a time. Through C itself, rounding would grow as G_zz²."""
    width = len(cross)

    def take_in(state: tuple[Array, Array], direction: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        along, kept_along = (barrier(inner(direction[:, None, None], part)) for part in state)
        pivot = barrier(1 + inner(direction[:, None], along[:width]))
        scale = barrier(jax.lax.rsqrt(pivot))[None]
        halves = half_cross, half = barrier(along * scale), barrier(kept_along * scale)
        if width == 1:  # The same, without a difference whose digits a heavy row would take.
            return (state[0] / pivot[None, None], state[1]), (half_cross, half_cross[width:], half, pivot)
        reduced, keep = (part - half_cross[:width, None] * row[None] for part, row in zip(state, halves, strict=True))
        return (reduced, keep), (half_cross, half_cross[width:], half, pivot)

    start = cross, unit_like(cross[:, :width])
    (reduced, _), (half_cross, rest, half, pivots) = short_scan(take_in, start, square_root(prior).T, _MOST_UNROLLED)
    cov, gain = (product(transpose(half), part) for part in (half, half_cross))
    return Level(cov, gain, reduced, einsum("aim,ajm->ij", rest, rest), jnp.sum(jnp.log(pivots)))


@integrate_out.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Level, Level]:
    # The prior's root has no derivative where the prior is singular, but the result has.
    level, d_cross, d_prior = keeping_its_rule(integrate_out)(*primals), tangents[0], tangents[1][..., None]
    keep, d_gram = level.shrinkage, symmetric(d_cross[:, : len(d_cross)])
    by_data, by_prior = d_cross - product(d_gram, level.gain), product(d_prior, level.reduced)
    left, right = jnp.concatenate([level.gain, level.reduced]), jnp.concatenate([d_cross + by_data, by_prior])
    return level, Level(
        product(transpose(keep), d_prior, keep) - product(level.cov, d_gram, level.cov),
        product(level.cov, by_data) + product(transpose(keep), by_prior),
        product(keep, by_data) - product(level.precision, by_prior),
        symmetric(einsum("aim,ajm->ij", left[:, len(keep) :], right[:, len(keep) :])),
        jnp.sum(level.precision * d_prior + level.cov * d_gram),
    )


@compilation.jit_light
def priors(cov: Array, model: LinearModel) -> list[Array]:
    """Each level's Σ, in whitened columns."""
    matrix, random = model.structure.unpack(cov), model.basis.random
    return [dot(dot(random[:, span], matrix[span, span]), random[:, span].T) for span in model.structure.spans]


def into_parents(values: Array, tree: Tree, depth: int) -> Array:
    return sum_into(values, tree.parents[depth - 1], len(tree.codes[depth - 1]))


def upward_pass(cross: Array, tree: Tree, covs: Sequence[Array]) -> list[Level]:
    levels: list[Level] = []
    for depth in reversed(range(len(covs))):
        levels.insert(0, integrate_out(cross, covs[depth]))
        if depth:
            cross = into_parents(levels[0].reduced, tree, depth)
    return levels


def downward_pass(levels: Sequence[Level], tree: Tree, combinations: Array | None) -> list[Posterior]:
    """For each residual that `combinations` makes of the columns, less the ancestors' part: u = C Z' T residual.

    With none, the last column is the residual.
    """
    found: list[Posterior] = []
    for depth, level in enumerate(levels):
        mean, score = (
            part[:, -1:] if combinations is None else product(part, combinations[..., None])
            for part in (level.gain, level.reduced)
        )
        above, parent_cov, path_cov = 0, None, level.cov
        if depth:
            above = spread(found[-1].path_mean, tree.parents[depth - 1])
            parent_cov = spread(found[-1].path_cov, tree.parents[depth - 1])
            mean -= product(level.gain[:, : len(mean)], above)
            score -= product(level.precision, above)
            path_cov += product(transpose(level.shrinkage), parent_cov, level.shrinkage)
        found.append(Posterior(mean, score, above + mean, path_cov, parent_cov))
    return found


def _logdet(levels: Sequence[Level]) -> Array:
    return reduce(jnp.add, (level.logdet for level in levels))


@compilation.jit_heavy
def _eliminate(
    products: GroupProducts, covs: Sequence[Array], scoring: tuple[Array, Array] | None, model: LinearModel
) -> tuple[tuple[list[Level], Tree] | None, tuple]:
    """The sums are the products in τ, those in V⁻¹, and log det V; and the scores, given a β and axes for them."""
    levels = upward_pass(products.cross, products.tree, covs)
    top = jnp.sum(levels[0].reduced, axis=-1)
    corner = products.total[len(top) :, len(top) :] - reduce(jnp.add, (level.explained for level in levels))
    sums = products.total, symmetric(_bordered(top, corner)), _logdet(levels)
    if scoring is None:
        return (levels, products.tree), (*sums, None)
    _, scores = _substitute((levels, products.tree), residuals(scoring[0], None, model), scoring[1], model)
    return None, (*sums, scores)


def between_groups(products: GroupProducts, cov: Array, model: LinearModel) -> Float[Array, "width+1 width+1"]:
    """F' T Z Σ Z' T F for the columns F and T = diag τ: what the effects add to the covariance of F' T y."""
    covs = priors(cov, model)
    # With no prior variance, `reduced` is each group's G_z itself.
    levels = upward_pass(products.cross, products.tree, [jnp.zeros_like(prior) for prior in covs])
    pairs = zip(levels, covs, strict=True)
    return reduce(jnp.add, (einsum("aim,ab,bjm->ij", own.reduced, prior, own.reduced) for own, prior in pairs))


def row_means(products: GroupProducts, rows: Rows, fixed: Array, cov: Array, model: LinearModel) -> Array:
    """The posterior mean of η for `rows`, which need only be in the same groups as the products."""
    levels = upward_pass(products.cross, products.tree, priors(cov, model))
    posteriors = downward_pass(levels, products.tree, residuals(fixed, None, model))
    return _marginals(rows, fixed_part(rows, fixed, model), posteriors[-1]).mean


# The score and the expected information of the covariance parameters.


@compilation.jit_heavy
def _substitute(
    eliminated: tuple[list[Level], Tree], combinations: Array, axes: Array, model: LinearModel
) -> tuple[None, tuple]:
    levels, tree = eliminated
    return None, _scores(levels, downward_pass(levels, tree, combinations), tree, axes, model)


def _scores(
    levels: Sequence[Level], posteriors: Sequence[Posterior], tree: Tree, axes: Array, model: LinearModel
) -> tuple:
    """The last four of the `MomentSums`."""
    structure, axes, parts = model.structure, dot(model.basis.random, axes), []
    for level, posterior, (own, units) in zip(levels, posteriors, _by_level(axes, structure), strict=True):
        # The sums over groups of a' E_k a, and of tr(E_k Z'V⁻¹Z).
        score, marginal = product(own.T[..., None], posterior.score), _along(own, _marginal_precision(level, posterior))
        first, rest = score[:, :1], score[:, 1:]
        sums = [
            jnp.sum(first * transpose(first), axis=-1),
            einsum("aem,bem->ab", rest, rest),
            jnp.sum(marginal, axis=-1),
        ]
        parts.append(einsum("sab,kab->sk", jnp.stack(sums), units))
    information = filled(expected_information(levels, posteriors, tree, axes, structure), model.used.parameters)
    return *jnp.concatenate(parts, axis=1), information


def _along(axes: Array, matrices: Array) -> Array:
    """A' M A for each group."""
    return einsum("ai,abm,bj->ijm", axes, matrices, axes)


def expected_information(
    levels: Sequence[Level], posteriors: Sequence[Posterior], tree: Tree, axes: Array, structure: Structure
) -> Array:
    """tr(V⁻¹ E_k V⁻¹ E_l) = -∂² log det V / ∂σ_k ∂σ_l, by the chain rule from the innermost level out.

    A group's G_zz is the sum of its children's P, so it depends on the deeper levels' parameters. `below` holds
    B_l = -∂G_zz/∂σ_l for those, as (random_width, random_width, l, slots).
    """
    information, below = jnp.zeros((0, 0), axes.dtype), None
    for depth, (own_axes, own_units) in reversed(list(enumerate(_by_level(axes, structure)))):
        level, posterior = levels[depth], posteriors[depth]
        own = _own_block(level, posterior, own_axes, own_units)
        if len(levels) == 1:
            return symmetric(own)
        precision, units = level.precision[:, :, None], einsum("ai,kij,bj->kab", own_axes, own_units, own_axes)
        passed_up = product(precision, jnp.moveaxis(units, 0, -1)[..., None], precision)  # -∂P/∂σ_k = P E_k P
        if below is None:
            information = own
        else:
            shrinkage = level.shrinkage[:, :, None]
            through = product(shrinkage, below, transpose(shrinkage))  # -∂P/∂σ_l = K B_l K'
            between = _between_block(level, posterior, units, through)
            deeper = information + _deeper_block(level, posterior, below)
            information = jnp.block([[own, between], [between.T, deeper]])
            passed_up = jnp.concatenate([passed_up, through], axis=2)
        if depth:
            below = into_parents(passed_up, tree, depth)
    return symmetric(information)


def _own_block(level: Level, posterior: Posterior, axes: Array, units: Array) -> Array:
    """For two parameters of this level: the sum of tr(E_k P E_l (P - 2 P S P)). With one level it is Σ P ⊗ P.

    Each group's precision is turned to the axes before it is squared, which keeps its digits.
    """
    precision, marginal = (_along(axes, part) for part in (level.precision, _marginal_precision(level, posterior)))
    kronecker = _kronecker(precision, precision if posterior.parent_cov is None else 2 * marginal - precision)
    return einsum("kab,abcd,lcd->kl", units, kronecker, units)


def _between_block(level: Level, posterior: Posterior, units: Array, through: Array) -> Array:
    """For one of this level and a deeper one: the sum of tr(E_k K B_l K' (I - 2 S P))."""
    if posterior.parent_cov is not None:
        through -= 2 * product(through, product(posterior.parent_cov, level.precision)[:, :, None])
    return einsum("kab,bal->kl", units, jnp.sum(through, axis=-1))


def _deeper_block(level: Level, posterior: Posterior, below: Array) -> Array:
    """What this level adds for two deeper ones: the sum of tr(B_k C B_l (C + 2 K' S K))."""
    cov = level.cov[:, :, None]
    return einsum("abkm,balm->kl", product(below, cov), product(below, 2 * posterior.path_cov[:, :, None] - cov))


def _marginal_precision(level: Level, posterior: Posterior) -> Array:
    """Z' V⁻¹ Z = P - P S P."""
    if posterior.parent_cov is None:
        return level.precision
    return level.precision - product(level.precision, posterior.parent_cov, level.precision)


def _kronecker(left: Array, right: Array) -> Array:
    """The sum over groups of left[b, c]·right[d, a], from the distinct entries of these symmetric matrices."""
    rows, columns = np.triu_indices(len(left))
    place = np.zeros(left.shape[:2], np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    distinct = dot(left[rows, columns], right[rows, columns].T)
    return take(distinct.ravel(), place[None, :, :, None] * len(rows) + place[:, None, None, :])


def _by_level(axes: Array, structure: Structure) -> list[tuple[Array, Array]]:
    """Each level's axes, and the derivatives of its covariance by its own parameters."""
    units = structure.units(axes.dtype)
    return [(axes[:, span], units[structure.parameters_of(k), span, span]) for k, span in enumerate(structure.spans)]


# The groups' posteriors, in the user's coordinates.


def _shard_effects(products: GroupProducts, *arguments: Any) -> tuple[LevelEffects, None]:
    *unsummed, outcome, paths, model = arguments
    skewed = (whiten(unsummed[0], model), unsummed[1].third) if unsummed else None
    return _user_effects(products, skewed, outcome, paths, model.linear), None


@compilation.jit_heavy
def _user_effects(
    products: GroupProducts, skewed: tuple[Rows, Array] | None, outcome: Outcome, paths: Static, model: LinearModel
) -> LevelEffects:
    """`skewed` is the rows, and their sites' cubic terms."""
    basis, width, tree = model.basis, model.structure.random_width, products.tree
    levels = upward_pass(products.cross, tree, priors(outcome.cov, model))
    users_columns = upper_inverse(basis.fixed_back) if paths.value else None
    posteriors = downward_pass(levels, tree, residuals(outcome.fixed, users_columns, model))
    to_stored, pairs = basis.transform[:width, :width].T, None
    if skewed is not None:
        (rows, t), own_levels, own = with_floats_as(skewed[1].dtype, (skewed, levels, posteriors))
        variance = quadratic_form(own[-1].path_cov, rows.columns[:width], tree)
        pairs = with_floats_as(model.dtype, _pairs(rows, t, variance, own_levels, own))

    def both_sides(matrix: Array, cov: Array) -> Array:
        return outcome.dispersion * einsum("ia,abm,jb->mij", matrix, cov, matrix)

    found = []
    for depth, (posterior, codes) in enumerate(zip(posteriors, tree.codes, strict=True)):
        to_user, mean, var, gain = _given_ancestors(products, levels, posterior, depth, outcome.cov, model)
        if posterior.parent_cov is not None:
            var += product(gain, posterior.parent_cov, transpose(gain))
        effects, path_cov = Effects(dot(to_user, mean).T, both_sides(to_user, var)), posterior.path_cov
        if pairs is not None:
            span, prior = model.structure.spans[depth], model.structure.unpack(outcome.cov)
            from_score = dot(dot(basis.random_back[span, span], prior[span, span]), basis.random[:, span].T)
            effects = effects._replace(var=effects.var + both_sides(from_score, pairs[depth].score))
            path_cov += pairs[depth].path_cov
        if paths.value:
            effects = effects._replace(
                path_var=None if posterior.parent_cov is None else both_sides(to_stored, path_cov),
                path_slope=-einsum("ia,apm->mip", to_stored, posterior.path_mean[:, 1:]),
            )
        found.append((codes, effects))
    return found


def _given_ancestors(
    products: GroupProducts, levels: Sequence[Level], posterior: Posterior, depth: int, cov: Array, model: LinearModel
) -> tuple[Array, Array, Array, Array]:
    """A map to the user's effects; and, before that map, their mean, C, and C G_zz."""
    basis, structure = model.basis, model.structure
    span, width, level = structure.spans[depth], structure.random_width, levels[depth]
    if structure.free[span, span].all() and len(set(structure.random[depth])) == structure.sizes[depth]:
        to_user = dot(basis.random_back[span, span], basis.random_left[span])
        return to_user, posterior.mean[:, 0], level.cov, level.gain[:, :width]
    # Columns of different blocks may be collinear, and one may stand twice, so their summed effect does not give each
    # one's. Integrate once more, in the level's own columns.
    columns, prior = basis.random[:, span], structure.unpack(cov)[span, span]
    innermost = depth + 1 == len(levels)
    cross = products.cross if innermost else into_parents(levels[depth + 1].reduced, products.tree, depth + 1)
    half = einsum("ai,abm->ibm", columns, cross[:, :width])
    own = integrate_out(jnp.concatenate([einsum("ibm,bj->ijm", half, columns), half], axis=1), prior)
    mean = dot(dot(prior, columns.T), posterior.score[:, 0])
    return basis.random_back[span, span], mean, own.cov, own.gain[:, len(prior) :]
