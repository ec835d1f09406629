"""A shard's log-likelihood, with its score by Fisher's identity and its observed information by Louis's.

If h(v, ψ) is the joint log density of a top-level group, and E and var are under its posterior:

    score = E[∂h]        information = -E[∂²h] - var[∂h]

In a large group the last two terms would cancel to all but a few digits. So the derivatives are taken along
v + C dψ, with the `drift` C of the mode, which changes no integral and leaves ∂h little variance.

Nested levels make a rule within a rule. Each level's nodes are walked twice: for the mass, and then for the means.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.products import all_products, group_sums
from mhglm.data.structure import Structure
from mhglm.data.tiles import Rows, Shard, spread
from mhglm.families.calculus import Jet, with_partials
from mhglm.linalg.dense import apply, diagonal, dot, einsum, epsilon, inner, product, transpose
from mhglm.linalg.factorizations import positive_projector
from mhglm.lmm.model import LinearModel, WorkingModel, whiten
from mhglm.lmm.precision import is_plain_logistic, with_floats_as
from mhglm.methods.density import count_outside, dispersion_and_theta, remainder, row_terms
from mhglm.methods.integrand import (
    Design,
    Placement,
    Point,
    design_at,
    find_modes,
    gathered,
    mixed_by,
    place,
    root_columns,
    side_by_side,
)
from mhglm.methods.rules import rules_for
from mhglm.methods.separation import count_misclassified
from mhglm.runtime import compilation
from mhglm.runtime.counted import sum_over
from mhglm.runtime.fusion import stored

_LARGEST_LOG_WEIGHT = 60  # Over the mode's; far from the solution, a node could overflow single precision.
_SHORT_STEP = 0.1  # of η: the corrected trapezoid rule errs by its fifth power over 720, which is rounding
_NEAR_MODE = 0.1  # a squared step, in posterior standard deviations: `place` takes one more
_MISPLACED = 1.0  # standard deviations between a rule's centre and the mean that it finds
_SCALES = 0.5, 3.0  # of a rule, over Laplace's. Beyond these, a coarse rule's estimate is more likely at fault.


class Correction(NamedTuple):
    """The mean and standard deviation of t in the last pass. Laplace's centre can be far off for an outer level."""

    shift: Float[Array, "d slots"]
    scale: Float[Array, "d slots"]


class Reference(NamedTuple):
    """The rows at the modes. ℓ and ∂ℓ/∂λ there are left out of the sums over nodes, to keep their digits."""

    etas: list[Float[Array, "tiles length"]]
    terms: Jet
    by_nuisance: Float[Array, "n tiles length"]


class Curvature(NamedTuple):
    """Posterior means, from which E[∂²h] follows. f is 1, and then δ = v - centre."""

    by_eta: list[list[list[Float[Array, "tiles length"]]]]  # ℓ'' f_a f_b, for b ≤ a; by each η, and each up to that
    mixed: list[list[Float[Array, "n tiles length"]]]  # ∂ℓ'/∂λ f_a, by each η
    by_nuisance: Float[Array, "n n"]  # Σ ∂²ℓ/∂λ²
    random_score: Float[Array, "d slots"]  # Σ ℓ' z


class Means(NamedTuple):
    """Under the posterior of one level's groups and their descendants, given their ancestors."""

    score: Float[Array, "P slots"]  # ∂h
    first: Float[Array, "d slots"]  # t
    second: Float[Array, "d d slots"]  # t t'
    with_score: Float[Array, "d p slots"]  # cov(t, ∂h/∂β)


class Totals(NamedTuple):
    """What a rule adds to means over all levels' posterior."""

    curvature: Curvature
    variance: Float[Array, "P P"]  # of ∂h, summed over the groups


class _Node(NamedTuple):
    position: Float[Array, "d slots"]  # t, with zeros for the levels further in
    deviation: Float[Array, "d slots"]  # δ = R t
    log_weight: Float[Array, " slots"]  # the rule's, times the prior density over that at the centre


class Integrator(eqx.Module):
    design: Design
    placement: Placement
    correction: Correction
    by_row: Float[Array, "tiles length p+k+d"]  # ∂η along the drift, at the centre; and then z
    etas: list[Float[Array, "tiles length"]]  # at the centre
    reference: Reference
    nuisance: Array
    rule: Array
    model: WorkingModel

    def log_mass(self, level: int, outer: Array) -> Float[Array, " slots"]:
        """Of this level's groups, given their ancestors' nodes."""

        def term(index: Array) -> Array:
            node = self._node(level, outer, index)
            if self._is_innermost(level):
                terms = row_terms(self.design.rows, self._etas(node), self.nuisance, self.model)
                return _weight(node.log_weight + self._rise(node, terms))
            below = self.log_mass(level + 1, node.position)
            return _weight(node.log_weight + gathered(below, self.design.rows.tree, level))

        mass = self._sum(term, level)
        return jnp.where(self.design.occupied[level], jnp.log(jnp.maximum(mass, np.finfo(mass.dtype).tiny ** 0.5)), 0)

    def means(self, level: int, outer: Array, log_mass: Array, chance: Array) -> tuple[Means, Totals]:
        """`chance` is the posterior weight of the ancestors' nodes."""
        design, span, p = self.design, self.design.levels.spans[level], len(self.design.fixed[0])

        def square(score: Array, weight: Array) -> Array:
            return all_products(score * jnp.where(design.counted(level), weight, 0)[None], score)

        def term(index: Array) -> tuple[Means, Totals]:
            node = self._node(level, outer, index)
            inside = self._rows if self._is_innermost(level) else partial(self._children, level)
            weight, found, totals = inside(node, log_mass, chance)
            of_prior = inner(self.placement.drift[span], (self.placement.centre + node.deviation)[span, None])
            score = found.score - jnp.pad(of_prior, ((0, len(self.nuisance)), (0, 0)))
            score = jnp.where(design.occupied[level][None], score, 0)
            found = found._replace(score=score, with_score=found.with_score + found.first[:, None] * score[None, :p])
            weighted = Means(*(part * weight.reshape((1,) * (part.ndim - 1) + (-1,)) for part in found))
            return weighted, totals._replace(variance=totals.variance + square(score, chance * weight))

        found, totals = self._sum(term, level)
        found = found._replace(with_score=found.with_score - found.first[:, None] * found.score[None, :p])
        return found, totals._replace(variance=totals.variance - square(found.score, chance))

    def _children(self, level: int, node: _Node, log_mass: Array, chance: Array) -> tuple[Array, Means, Totals]:
        tree, below = self.design.rows.tree, self.log_mass(level + 1, node.position)
        weight = _weight(node.log_weight + gathered(below, tree, level) - log_mass)
        found, totals = self.means(level + 1, node.position, below, chance * weight)
        return weight, found._replace(score=gathered(found.score, tree, level)), totals

    def _rows(self, node: _Node, log_mass: Array, chance: Array) -> tuple[Array, Means, Totals]:
        """The node's posterior weight given the ancestors', and what the rows add there."""
        design, rows, p = self.design, self.design.rows, len(self.design.fixed[0])
        at_node = partial(row_terms, rows, self._etas(node), model=self.model)
        (terms, by_nuisance), (_, twice) = with_partials(partial(with_partials, at_node), self.nuisance)
        if len(self.etas) > 1:  # Each then enters many sums.
            terms, by_nuisance = jax.tree.map(stored, (terms, by_nuisance))
        weight = _weight(node.log_weight + self._rise(node, terms) - log_mass)

        sums = group_sums(self.by_row, side_by_side(terms.first), rows.tree)
        at_centre, random_score = jnp.split(sums, [len(sums) - len(node.position)])
        of_root = at_centre[p:] + root_columns(random_score, node.deviation, design)
        of_nuisance = jax.vmap(rows.by_group)(by_nuisance.value - self.reference.by_nuisance)
        score, t = jnp.concatenate([at_centre[:p], of_root, of_nuisance]), node.position
        means = Means(score, t, t[:, None] * t[None], jnp.zeros((len(t), p, t.shape[1]), t.dtype))
        curvature = self._curvature(node, chance * weight, terms, by_nuisance.first, twice.value, random_score)
        return weight, means, Totals(curvature, jnp.zeros((len(score),) * 2, t.dtype))

    def _curvature(
        self, node: _Node, chance: Array, terms: Jet, mixed: list[Array], twice: Array, random_score: Array
    ) -> Curvature:
        owner = self.design.rows.tree.owner
        weight, f = spread(chance, owner)[:, None], [1, *spread(node.deviation, owner)[..., None]]
        # An η that δ_a cannot move has no column in z' E e_a, so those terms would be multiplied by zero.
        reach, zero = [range(len(mixed)), *self.design.reach], jnp.zeros((1, 1), weight.dtype)

        def by_eta(a: int, b: int, k: int, j: int) -> Array:
            is_needed = (k in reach[a] and j in reach[b]) or (j in reach[a] and k in reach[b])
            return weight * terms.second[k][j] * f[a] * f[b] if is_needed else zero

        return Curvature(
            [
                [[by_eta(a, b, k, j) for j in range(k + 1)] for k in range(len(mixed))]
                for a in range(len(f))
                for b in range(a + 1)
            ],
            [[(weight * factor)[None] * own for own in mixed] for factor in f],
            jnp.sum(weight[None, None] * twice, axis=(2, 3)),
            chance[None] * random_score,
        )

    def _is_innermost(self, level: int) -> bool:
        return level + 1 == len(self.design.levels.random)

    def _sum(self, term: Any, level: int) -> Any:
        rules, size = (
            rules_for(self.design.levels.sizes, self.design.levels.from_three),
            self.design.levels.sizes[level],
        )
        counts = rules.sizes(size)
        return sum_over(term, jnp.asarray(counts, jnp.int32)[self.rule], int(counts[-1]))

    def _node(self, level: int, outer: Array, index: Array) -> _Node:
        span, (centre, root, _) = self.design.levels.spans[level], self.placement
        own, log_weight = rules_for(self.design.levels.sizes, self.design.levels.from_three).node(
            self.rule, index, span.stop - span.start, centre.dtype
        )
        own = jnp.broadcast_to(own[:, None], centre[span].shape)
        if not self._is_innermost(level):
            shift, scale = (part[span] for part in self.correction)
            own, log_weight = shift + scale * own, log_weight + jnp.sum(jnp.log(scale), axis=0)
        position = jnp.concatenate([outer[: span.start], own, outer[span.stop :]])
        deviation = apply(root, position)
        return _Node(position, deviation, log_weight - inner(deviation[span], centre[span] + deviation[span] / 2))

    def _etas(self, node: _Node) -> list[Array]:
        etas = [eta + shift for eta, shift in zip(self.etas, self.design.shifts(node.deviation), strict=True)]
        return list(map(stored, etas)) if len(etas) > 1 else etas

    def _rise(self, node: _Node, terms: Jet) -> Float[Array, " slots"]:
        """Of Σ ℓ from the modes. Single precision rounds away that of a large count, but the slopes can give it."""
        before, rise = self.reference.terms, terms.value - self.reference.terms.value
        if rise.dtype == np.float32 and len(self.etas) == 1 and not is_plain_logistic(self.model):
            step = self.etas[0] - self.reference.etas[0] + self.design.shifts(node.deviation)[0]
            bend = before.second[0][0] - terms.second[0][0]
            by_slopes = step * (before.first[0] + terms.first[0]) / 2 + step**2 * bend / 12
            is_short = step**2 * self.model.row_information < _SHORT_STEP**2
            rise += jax.lax.stop_gradient(jnp.where(is_short, by_slopes - rise, 0))
        return self.design.rows.by_group(rise)


def _weight(log_weight: Array) -> Array:
    return jnp.exp(jnp.minimum(log_weight, _LARGEST_LOG_WEIGHT))


# A pass over a shard.


class Posteriors(NamedTuple):
    """Of each innermost group's effects u with its ancestors', in working coordinates."""

    mean: Float[Array, "d slots"]
    cov: Float[Array, "d d slots"]
    slope: Float[Array, "d p slots"]  # of the mean, by β


class Groups(NamedTuple):
    """What a shard keeps from one pass to the next."""

    modes: Float[Array, "d slots"]
    correction: Correction
    posteriors: Posteriors


class Derivatives(NamedTuple):
    """The sums of a pass."""

    loglik: Array  # less the constant among the totals
    score: Float[Array, " P"]
    information: Float[Array, "P P"]
    scale: Float[Array, " P"]  # the size of the terms on the information's diagonal
    rounding: Array  # ε times the size of those of the log-likelihood
    misplaced: Array  # groups of an outer level whose nodes missed their posterior
    misclassified: Array  # as `count_misclassified` gives, at the modes
    outside: Array | None = None  # as `count_outside` gives, likewise


@compilation.jit_heavy
def no_groups(shard: Shard | Rows, levels: Structure, model: LinearModel) -> tuple[Groups, None]:
    def zeros(*shape: int) -> Array:
        return jnp.zeros((len(levels.free), *shape, shard.tree.slots), shard.y.dtype)

    posteriors = Posteriors(zeros(), zeros(len(levels.free)), zeros(len(model.structure.fixed)))
    return Groups(zeros(), Correction(zeros(), zeros() + 1), posteriors), None


def searching_pass(
    shard: Shard | Rows, last: Groups, point: Point, rule: Array, levels: Structure, model: WorkingModel
) -> tuple[Groups, Derivatives]:
    """In the precision of the rows, which may be lower than that of the sums."""
    point = with_floats_as(last.modes.dtype, point)
    design = design_at(whiten(shard, model), point, levels, model.linear)
    modes = find_modes(design, last.modes, point.nuisance, model, _NEAR_MODE)
    groups, sums = _integrated(design, modes, last.correction, point, rule, model)
    return groups, with_floats_as(model.dtype, sums)


def settled_pass(
    shard: Shard, last: Groups, point: Point, rule: Array, levels: Structure, model: WorkingModel
) -> tuple[Groups, Derivatives]:
    """With the modes that it is given: the one to differentiate."""
    design = design_at(whiten(shard, model), point, levels, model.linear)
    return _integrated(design, last.modes, last.correction, point, rule, model)


@compilation.jit_heavy
def after_last_step(groups: Groups, passed: Point, final: Point, levels: Structure) -> tuple[Groups, None]:
    """The posteriors follow β, to first order, and have nothing where the final covariance has none."""
    (mean, cov, slope), root = groups.posteriors, levels.unpack(final.root)
    step, kept = with_floats_as(
        mean.dtype, (final.fixed - passed.fixed, positive_projector(dot(root, root))[..., None])
    )
    mean += einsum("apm,p->am", slope, step)
    return groups._replace(
        posteriors=Posteriors(apply(kept, mean), product(kept, cov, kept), product(kept, slope))
    ), None


def _integrated(
    design: Design, modes: Array, correction: Correction, point: Point, rule: Array, model: WorkingModel
) -> tuple[Groups, Derivatives]:
    placement, etas = place(design, modes, point.nuisance, model)
    columns = _drifting_columns(design, placement)
    means, curvature, sums = _integrate(design, placement, correction, columns, etas, point.nuisance, rule, model)
    return _conclude(design, placement, correction, columns, means, curvature, sums, point.root)


@compilation.jit_heavy
def _drifting_columns(design: Design, placement: Placement) -> list[Float[Array, "p+k tiles length"]]:
    """∂η = [x, z' E centre] + b'C."""
    centre, drift = (spread(part, design.rows.tree.owner)[..., None] for part in (placement.centre, placement.drift))
    by_eta = zip(design.fixed, design.random, design.loading, strict=True)
    return [jnp.concatenate([x, root_columns(z, centre, design)]) + inner(b[:, None], drift) for x, z, b in by_eta]


@compilation.jit_heavy
def _integrate(
    design: Design,
    placement: Placement,
    correction: Correction,
    columns: list[Array],
    at_modes: list[Array],
    nuisance: Array,
    rule: Array,
    model: WorkingModel,
) -> tuple[Means, Curvature, Derivatives]:
    """All that needs the family. The sums lack E[∂²h], but for the part that does not depend on η."""
    rows, centre, location = design.rows, placement.centre, len(columns[0])
    terms, by_nuisance = jax.lax.stop_gradient(with_partials(partial(row_terms, rows, at_modes, model=model), nuisance))
    reference = Reference(at_modes, terms, by_nuisance.value)
    eta, *_ = etas = design.predictors(centre)
    by_row = jnp.moveaxis(jnp.concatenate([side_by_side(columns), side_by_side(design.random)]), 0, -1)
    integrator = Integrator(design, placement, correction, by_row, etas, reference, nuisance, rule, model)
    log_mass = integrator.log_mass(0, jnp.zeros_like(centre))
    means, (curvature, variance) = integrator.means(0, jnp.zeros_like(centre), log_mass, jnp.ones_like(log_mass))

    rest = partial(with_partials, partial(remainder, rows, model=model))
    (loglik, of_rest), (_, rest_twice) = with_partials(rest, nuisance)
    # In single precision, the sum over millions of rows would be rounded to a whole number.
    by_tile = jnp.sum(terms.value, axis=-1)
    by_group = jnp.where(design.counted(0), log_mass, 0)
    for level, span in enumerate(design.levels.spans):
        own = sum(jnp.log(placement.root[i, i]) - centre[i] ** 2 / 2 for i in range(span.start, span.stop))
        by_group += jnp.where(design.counted(level), own, 0)
    loglik = loglik.astype(model.dtype) + jnp.sum(by_tile, dtype=model.dtype) + jnp.sum(by_group, dtype=model.dtype)
    score = jnp.sum(jnp.where(design.counted(0)[None], means.score, 0), axis=1)
    score += jnp.pad(of_rest + jnp.sum(reference.by_nuisance, axis=(1, 2)), (location, 0))
    information, scale = -variance - jnp.pad(rest_twice, (location, 0)), diagonal(variance)
    rounding = epsilon(eta) * (jnp.sum(jnp.abs(terms.value)) + jnp.abs(loglik).astype(eta.dtype))
    family = model.family.with_parameters(dispersion_and_theta(nuisance, model)[1])
    counts = (
        count_misclassified(rows, eta, family),
        count_outside(rows, eta, family, model),
    )
    return means, curvature, Derivatives(loglik, score, information, scale, rounding, jnp.zeros_like(rounding), *counts)


@compilation.jit_heavy
def _conclude(
    design: Design,
    placement: Placement,
    last: Correction,
    columns: list[Array],
    means: Means,
    curvature: Curvature,
    sums: Derivatives,
    root: Array,
) -> tuple[Groups, Derivatives]:
    information = sums.information - _mean_hessian(design, placement, columns, curvature)
    scale = jnp.abs(diagonal(information)) + jnp.abs(sums.scale)
    cov = means.second - means.first[:, None] * means.first[None]
    correction, misplaced = last, sums.misplaced
    if outer := design.levels.spans[-1].start:
        deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(cov).T, _SCALES[0] ** 2))
        found = Correction(means.first, jnp.minimum(deviation, _SCALES[1]))
        correction = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), found, last)
        far = jnp.abs(correction.shift - last.shift) > _MISPLACED * last.scale
        misplaced = jnp.sum(far[:outer], dtype=cov.dtype)

    centre, from_nodes, drift = placement
    to_effects, p = design.levels.unpack(root)[..., None], len(design.fixed[0])
    both = product(to_effects, from_nodes)
    posteriors = Posteriors(
        apply(to_effects, centre) + apply(both, means.first),
        product(both, cov, transpose(both)),
        product(to_effects, drift[:, :p]) + product(both, means.with_score),
    )
    groups = Groups(jnp.where(jnp.isfinite(centre), centre, 0), correction, posteriors)
    return groups, sums._replace(information=information, scale=scale, misplaced=misplaced)


def _mean_hessian(design: Design, placement: Placement, columns: list[Array], found: Curvature) -> Float[Array, "P P"]:
    """E[∂²h]. At a node, ∂η is `columns` plus δ_a times the columns z' E e_a of S; and η is bilinear in S and v."""
    size, p, units = len(placement.centre), len(design.fixed[0]), design.levels.units(columns[0].dtype)
    of_root, each = [einsum("kia,itl->aktl", units, own) for own in design.random], range(len(columns))

    def curvature(a: int, b: int) -> list[list[Array]]:
        lower = found.by_eta[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)]
        return [[lower[max(k, j)][min(k, j)] for j in each] for k in each]

    def with_root(a: int) -> Array:
        terms = (side_by_side(mixed_by(curvature(a, b + 1), [own[b] for own in of_root])) for b in range(size))
        return reduce(jnp.add, terms)

    def beside_fixed(block: Array) -> Array:
        return jnp.pad(block, ((0, 0), (p, 0)))

    all_columns, all_of_root = side_by_side(columns), side_by_side(of_root)
    location = all_products(side_by_side(mixed_by(curvature(0, 0), columns)), all_columns)
    cross = beside_fixed(all_products(all_columns, with_root(0)))
    cross += beside_fixed(einsum("kia,im,anm->nk", units, found.random_score, placement.drift))
    root_root = sum(all_products(all_of_root[a], with_root(a + 1)) for a in range(size))
    location += cross + cross.T + jnp.pad(root_root, (p, 0))
    for level, span in enumerate(design.levels.spans):
        drift = jnp.where(design.counted(level)[None, None], placement.drift[span], 0)
        location -= einsum("anm,akm->nk", drift, drift)

    mixed = all_products(side_by_side(found.mixed[0]), all_columns)
    mixed += beside_fixed(einsum("antl,aktl->nk", jnp.stack(list(map(side_by_side, found.mixed[1:]))), all_of_root))
    return jnp.block([[location, mixed.T], [mixed, found.by_nuisance]])
