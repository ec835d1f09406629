"""A shard's log-likelihood, with its score by Fisher's identity and its observed information by Louis's.

If h(v, ψ) is the joint log density of a top-level group, and E and var are under its posterior:

    score = E[∂h]        information = -E[∂²h] - var[∂h]

In a large group the last two terms would cancel to all but a few digits. So the derivatives are taken along
v + C dψ, with the `drift` C of the mode, which changes no integral and leaves ∂h little variance.

Nested levels make a rule within a rule. Each level's nodes are walked twice: for the mass, and then for the means.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.products import all_products, group_sums
from mhglm.data.tiles import spread
from mhglm.families.calculus import with_partials
from mhglm.linalg.dense import apply, inner
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.precision import is_plain_logistic
from mhglm.methods.exact.integrand import Design, gathered
from mhglm.methods.exact.placement import Placement, root_columns
from mhglm.methods.quadrature.density import RowTerms, row_terms
from mhglm.methods.quadrature.rules import ladder_for
from mhglm.runtime.counted import sum_over

_LARGEST_LOG_WEIGHT = 60  # Over the mode's; far from the solution, a node could overflow single precision.
_SHORT_STEP = 0.1  # of η: the corrected trapezoid rule errs by its fifth power over 720, which is rounding


class Correction(NamedTuple):
    """The mean and standard deviation of t in the last pass. Laplace's centre can be far off for an outer level."""

    shift: Float[Array, "d slots"]
    scale: Float[Array, "d slots"]


class Reference(NamedTuple):
    """The rows at the modes. ℓ and ∂ℓ/∂λ there are left out of the sums over nodes, to keep their digits."""

    eta: Float[Array, "tiles length"]
    terms: RowTerms
    by_nuisance: Float[Array, "n tiles length"]


class Curvature(NamedTuple):
    """Posterior means, from which E[∂²h] follows. f is 1, and then δ = v - centre."""

    by_eta: list[Float[Array, "tiles length"]]  # ℓ'' f_a f_b, for b ≤ a
    mixed: list[Float[Array, "n tiles length"]]  # ∂ℓ'/∂λ f_a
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
    eta: Float[Array, "tiles length"]  # at the centre
    reference: Reference
    nuisance: Array
    rung: Array
    model: WorkingModel

    def log_mass(self, level: int, outer: Array) -> Float[Array, " slots"]:
        """Of this level's groups, given their ancestors' nodes."""

        def term(index: Array) -> Array:
            node = self._node(level, outer, index)
            if self._is_innermost(level):
                terms = row_terms(self.design.rows, self.eta + self._shift(node), self.nuisance, self.model)
                return _weight(node.log_weight + self._rise(node, terms))
            below = self.log_mass(level + 1, node.position)
            return _weight(node.log_weight + gathered(below, self.design.rows.tree, level))

        mass = self._sum(term, level)
        return jnp.where(self.design.occupied[level], jnp.log(jnp.maximum(mass, np.finfo(mass.dtype).tiny ** 0.5)), 0)

    def means(self, level: int, outer: Array, log_mass: Array, chance: Array) -> tuple[Means, Totals]:
        """`chance` is the posterior weight of the ancestors' nodes."""
        design, span, p = self.design, self.design.levels.spans[level], len(self.design.rows.columns)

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
        design, rows, p = self.design, self.design.rows, len(self.design.rows.columns)
        at_node = partial(row_terms, rows, self.eta + self._shift(node), model=self.model)
        (terms, by_nuisance), (_, twice) = with_partials(partial(with_partials, at_node), self.nuisance)
        weight = _weight(node.log_weight + self._rise(node, terms) - log_mass)

        sums = group_sums(self.by_row, terms.slope, rows.tree)
        at_centre, random_score = jnp.split(sums, [len(sums) - len(design.random)])
        of_root = at_centre[p:] + root_columns(random_score, node.deviation, design)
        of_nuisance = jax.vmap(rows.by_group)(by_nuisance.value - self.reference.by_nuisance)
        score, t = jnp.concatenate([at_centre[:p], of_root, of_nuisance]), node.position
        means = Means(score, t, t[:, None] * t[None], jnp.zeros((len(t), p, t.shape[1]), t.dtype))
        curvature = self._curvature(node, chance * weight, terms, by_nuisance.slope, twice.value, random_score)
        return weight, means, Totals(curvature, jnp.zeros((len(score),) * 2, t.dtype))

    def _curvature(
        self, node: _Node, chance: Array, terms: RowTerms, mixed: Array, twice: Array, random_score: Array
    ) -> Curvature:
        owner = self.design.rows.tree.owner
        weight, f = spread(chance, owner)[:, None], [1, *spread(node.deviation, owner)[..., None]]
        return Curvature(
            [weight * terms.curvature * f[a] * f[b] for a in range(len(f)) for b in range(a + 1)],
            [(weight * factor)[None] * mixed for factor in f],
            jnp.sum(weight[None, None] * twice, axis=(2, 3)),
            chance[None] * random_score,
        )

    def _is_innermost(self, level: int) -> bool:
        return level + 1 == len(self.design.levels.random)

    def _sum(self, term: Any, level: int) -> Any:
        ladder, size = ladder_for(len(self.design.random)), self.design.levels.sizes[level]
        return sum_over(term, ladder.size(self.rung, size), int(ladder.counts[-1]) ** size)

    def _node(self, level: int, outer: Array, index: Array) -> _Node:
        span, (centre, root, _) = self.design.levels.spans[level], self.placement
        own, log_weight = ladder_for(len(centre)).node(self.rung, index, span.stop - span.start, centre.dtype)
        own = jnp.broadcast_to(own[:, None], centre[span].shape)
        if not self._is_innermost(level):
            shift, scale = (part[span] for part in self.correction)
            own, log_weight = shift + scale * own, log_weight + jnp.sum(jnp.log(scale), axis=0)
        position = jnp.concatenate([outer[: span.start], own, outer[span.stop :]])
        deviation = apply(root, position)
        return _Node(position, deviation, log_weight - inner(deviation[span], centre[span] + deviation[span] / 2))

    def _shift(self, node: _Node) -> Array:
        """Of η from the centre."""
        return inner(self.design.loading, spread(node.deviation, self.design.rows.tree.owner)[..., None])

    def _rise(self, node: _Node, terms: RowTerms) -> Float[Array, " slots"]:
        """Of Σ ℓ from the modes. Single precision rounds away that of a large count, but the slopes can give it."""
        before, rise = self.reference.terms, terms.value - self.reference.terms.value
        if rise.dtype == np.float32 and not is_plain_logistic(self.model):
            step = self.eta - self.reference.eta + self._shift(node)
            by_slopes = step * (before.slope + terms.slope) / 2 + step**2 * (before.curvature - terms.curvature) / 12
            is_short = step**2 * self.model.row_information < _SHORT_STEP**2
            rise += jax.lax.stop_gradient(jnp.where(is_short, by_slopes - rise, 0))
        return self.design.rows.by_group(rise)


def _weight(log_weight: Array) -> Array:
    return jnp.exp(jnp.minimum(log_weight, _LARGEST_LOG_WEIGHT))
