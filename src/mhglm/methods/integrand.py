"""A shard's log density as a function of its groups' effects, and where the nodes of a rule for it go.

A group's effects are u = S v, for the symmetric root S of their covariance and a standard normal v. Given v, each η
is linear in β and in S. A row has one η, or one for each varying predictor of a `Composite`, and whatever is by η is
a list. The likelihood is even in each eigenvalue of S, so a singular covariance is an ordinary maximum.

Whatever belongs to a group of an outer level is repeated in the slot of each innermost group under it. So v has a
column for each innermost group, with the effects of its ancestors and then its own.

With H the joint precision of v at its mode, a node t of a rule stands at v = centre + R t, where R is lower triangular
and R R' = H⁻¹. So the nodes of an inner group follow its conditional mode, given those of its ancestors.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mhglm.data.products import combine_columns, group_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Rows, Tree, spread, sum_into
from mhglm.families.calculus import Jet
from mhglm.linalg.dense import dot, epsilon, inner
from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.methods.density import row_terms
from mhglm.runtime import compilation

_MOST_STEPS = 100  # Under the log link, a predictor that starts too high falls by 1 in each.
_HEIGHT_ROUNDING = 64  # times ε
_LEAST_PIVOT = 0.25  # where the density is not concave: nodes are then at most twice as far apart as the prior has them


class Point(NamedTuple):
    """The parameters ψ."""

    fixed: Float[Array, " p"]  # β
    root: Float[Array, " k"]  # the free entries of S
    nuisance: Float[Array, " n"]  # λ, as `density` has it

    def as_vector(self) -> Array:
        return jnp.concatenate(self)

    def like(self, vector: Array) -> "Point":
        return Point(*jnp.split(vector, [len(self.fixed), len(self.fixed) + len(self.root)], axis=-1))


def embedding(levels: Structure, model: LinearModel) -> Float[np.ndarray, "q d"]:
    """From the d effects of `levels` to those of the model's structure, which may have spare ones."""
    places = [
        span.start + j for span, size in zip(model.structure.spans, levels.sizes, strict=True) for j in range(size)
    ]
    return np.eye(len(model.structure.free), dtype=model.dtype)[:, places]


def ancestors(tree: Tree, level: int) -> Array:
    """For each innermost slot, the slot of its group at this level."""
    index = jnp.arange(tree.slots, dtype=jnp.int32)
    for parents in reversed(tree.parents[level:]):
        index = parents[index]
    return index


def first_of_each(tree: Tree, level: int) -> Bool[Array, " slots"]:
    """One innermost slot for each group of this level."""
    if level + 1 == len(tree.codes):
        return jnp.ones(tree.slots, bool)
    return jnp.diff(ancestors(tree, level), prepend=-1) > 0


def sum_by_level(values: Float[Array, "... slots"], tree: Tree, level: int, counted: int) -> Array:
    """In the slots of `level`, with the value of each group of the level `counted` taken once."""
    once = first_of_each(tree, counted).reshape((1,) * (values.ndim - 1) + (-1,))
    return sum_into(jnp.where(once, values, 0), ancestors(tree, level), len(tree.codes[level]))


def gathered(values: Float[Array, "... slots"], tree: Tree, level: int) -> Array:
    """For each group of this level, the sum of its children's values."""
    return spread(sum_by_level(values, tree, level, counted=level + 1), ancestors(tree, level))


def top_totals(by_level: list[Array], tree: Tree) -> Array:
    """For each group of the top level, its own value plus all its descendants'."""
    total = by_level[-1]
    for level in reversed(range(len(by_level) - 1)):
        total = by_level[level] + gathered(total, tree, level)
    return total


class Design(eqx.Module):
    """The rows at a point ψ, where each η = offset + b'v. A column of x or z is zero for every η but its own."""

    levels: Structure = eqx.field(static=True)
    rows: Rows  # with the user's offset, and no columns
    fixed: list[Float[Array, "p tiles length"]]  # x
    random: list[Float[Array, "d tiles length"]]  # z
    offsets: list[Array]  # with x'β
    loading: list[Float[Array, "d tiles length"]]  # b = S z
    occupied: list[Bool[Array, " slots"]]  # by level, whether the group has a row
    reach: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # for each entry of v, the η that it can move

    def shifts(self, effects: Float[Array, "d slots"]) -> list[Array]:
        """b'v."""
        by_tile = spread(effects, self.rows.tree.owner)[..., None]
        return [inner(own, by_tile) for own in self.loading]

    def predictors(self, effects: Float[Array, "d slots"]) -> list[Array]:
        return [offset + shift for offset, shift in zip(self.offsets, self.shifts(effects), strict=True)]

    def counted(self, level: int) -> Bool[Array, " slots"]:
        """One slot for each group of this level that has a row."""
        return self.occupied[level] & first_of_each(self.rows.tree, level)


@compilation.jit_heavy
def design_at(rows: Rows, point: Point, levels: Structure, model: LinearModel) -> Design:
    """The point's `root` may also be any matrix S with S S' = Σ."""
    fixed = combine_columns(model.basis.fixed.T, rows.columns)
    axes = dot(model.basis.random, embedding(levels, model))
    random = combine_columns(axes.T, rows.columns[: len(axes)])
    structure, root = model.structure, point.root.T if point.root.ndim == 2 else levels.unpack(point.root)
    fixed, random = _by_eta(fixed, structure.fixed, structure), _by_eta(random, sum(structure.random, ()), structure)
    offsets = [rows.offset + combine_columns(point.fixed[None], own)[0] for own in fixed]
    counts = [rows.by_group(jnp.ones_like(rows.y))]
    for level in reversed(range(len(levels.random) - 1)):
        counts.insert(0, gathered(counts[0], rows.tree, level))
    loading = [combine_columns(root, own) for own in random]
    occupied, reach = [count > 0 for count in counts], _reach(levels, structure)
    return Design(levels, rows._replace(columns=None), fixed, random, offsets, loading, occupied, reach)


def _reach(levels: Structure, structure: Structure) -> tuple[tuple[int, ...], ...]:
    """Those with a column in its block of S."""
    if len(structure.varying) == 1:
        return ((0,),) * len(levels.free)
    etas = np.array([structure.varying.index(structure.owners[place]) for place in sum(structure.random, ())])
    return tuple(tuple(etas[levels.block_of == block].tolist()) for block in levels.block_of)


def _by_eta(columns: Array, places: tuple[int, ...], structure: Structure) -> list[Array]:
    if len(structure.varying) == 1:
        return [columns]
    owners = np.array(structure.owners)[list(places), None, None]
    return [jnp.where(owners == name, columns, 0) for name in structure.varying]


def over_etas(terms: Iterable[Array]) -> Array:
    return reduce(jnp.add, terms)


def side_by_side(by_eta: list[Array]) -> Array:
    """As longer tiles, so that a sum over the rows is over the η too."""
    return by_eta[0] if len(by_eta) == 1 else jnp.concatenate(by_eta, axis=-1)


def mixed_by(weights: list[list[Array]], columns: list[Array]) -> list[Array]:
    """For each η: the sum over all η of their columns, times the weight between the two."""
    return [over_etas(own * weight[None] for weight, own in zip(row, columns, strict=True)) for row in weights]


# Laplace's approximation to each top-level group's posterior.


class Placement(NamedTuple):
    centre: Float[Array, "d slots"]
    root: Float[Array, "d d slots"]  # R
    drift: Float[Array, "d p+k slots"]  # C: about how the mode moves with β and S


class _Pivot(NamedTuple):
    """One effect, given the earlier ones, with the later ones integrated out."""

    precision: Float[Array, " slots"]
    row: Float[Array, "d+r slots"]  # of the system, over the precision


def _eliminate(system: Float[Array, "d d+r slots"], effects: Array, design: Design, is_concave: bool) -> list[_Pivot]:
    """Gaussian elimination from the innermost effect out, of [Σ τ b b' | right sides] with the prior's I added.

    The last right side is a gradient, to which the prior adds -v.
    """
    last = np.eye(system.shape[1], dtype=system.dtype)[-1][:, None]
    pivots: list[_Pivot] = []
    for level, span in reversed(list(enumerate(design.levels.spans))):
        if pivots:
            system = gathered(system, design.rows.tree, level)
        for i in reversed(range(span.start, span.stop)):
            precision = 1 + system[i, i] if is_concave else jnp.maximum(jnp.abs(1 + system[i, i]), _LEAST_PIVOT)
            pivots.insert(0, _Pivot(precision, (system[i] - last * effects[i][None]) / precision[None]))
            system = system[:i] - system[:i, i, None] * pivots[0].row[None]
    return pivots


def _substitute(pivots: list[_Pivot], right: list[Array]) -> Float[Array, "d r slots"]:
    found: list[Array] = []
    for pivot, own in zip(pivots, right, strict=True):
        found.append(own - sum(pivot.row[j][None] * earlier for j, earlier in enumerate(found)))
    return jnp.stack(found)


def newton_from(
    design: Design, effects: Array, nuisance: Array, others: list[list[Array]], model: WorkingModel
) -> tuple[Jet, list[_Pivot], Array]:
    """With H⁻¹ Σ τ b times each of the other columns; and last Newton's step for v.

    For one η, τ is -ℓ″ where that is positive. For several it is -ℓ″ itself, and H is mended only where it must be.
    """
    size, tree, is_concave = len(effects), design.rows.tree, not model.family._is_joint
    terms = row_terms(design.rows, design.predictors(effects), nuisance, model)
    columns = [jnp.concatenate(own) for own in zip(design.loading, *others, strict=True)]
    if is_concave:
        system = group_products(columns[0], size, jnp.maximum(-terms.second[0][0], 0), terms.first[0], tree)
    else:
        right = [
            jnp.concatenate([-own, slope[None]])
            for own, slope in zip(mixed_by(terms.second, columns), terms.first, strict=True)
        ]
        products = over_etas(left[:, None] * own[None] for left, own in zip(design.loading, right, strict=True))
        system = sum_into(jnp.sum(products, axis=-1), tree.owner, tree.slots)
    pivots = _eliminate(system, effects, design, is_concave)
    return terms, pivots, _substitute(pivots, [pivot.row[size:] for pivot in pivots])


def root_of(pivots: list[_Pivot]) -> Float[Array, "d d slots"]:
    """R."""
    unit = np.eye(len(pivots), dtype=pivots[0].precision.dtype)[..., None]
    return _substitute(pivots, [unit[i] * jax.lax.rsqrt(pivot.precision)[None] for i, pivot in enumerate(pivots)])


class _Ascent(NamedTuple):
    trial: Any
    base: Any  # the highest point so far
    best: Array  # and its height
    moving: Array
    steps: Array


def newton_ascent(
    newton: Callable[[Any], tuple[Any, Array, Array]], start: Any, shape: tuple[int, ...], settled: float
) -> Any:
    """Newton's method with step halving, for independent problems along last axes of this shape.

    `newton` gives, at a point: where the step leads, the point's height, and the step's squared length. The
    last step is the first whose square is under `settled`.
    """

    def iterate(now: _Ascent) -> _Ascent:
        stepped, height, square = newton(now.trial)
        rose = height >= now.best - _HEIGHT_ROUNDING * epsilon(height) * (1 + jnp.abs(now.best))
        halved = jax.tree.map(lambda base, trial: (base + trial) / 2, now.base, now.trial)
        trial, base, best = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(rose, new.shape), new, old),
            (stepped, now.trial, height),
            (halved, now.base, now.best),
        )
        return _Ascent(trial, base, best, jnp.any(~rose | (square > settled)), now.steps + 1)

    lowest = jnp.full(shape, -jnp.inf, jax.tree.leaves(start)[0].dtype)
    first = _Ascent(start, start, lowest, jnp.ones((), bool), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda now: now.moving & (now.steps < _MOST_STEPS), iterate, first).trial


@compilation.jit_heavy
def find_modes(
    design: Design, start: Array, nuisance: Array, model: WorkingModel, settled: Any
) -> Float[Array, "d slots"]:
    rows, spans = design.rows, design.levels.spans

    def newton(effects: Array) -> tuple[Array, Array, Array]:
        terms, pivots, solved = newton_from(design, effects, nuisance, [], model)
        step = solved[:, 0]
        heights = [-inner(effects[span], effects[span]) / 2 for span in spans]
        heights[-1] += rows.by_group(terms.value)
        own = [pivot.precision * (step[i] + inner(pivot.row[:i], step[:i])) ** 2 for i, pivot in enumerate(pivots)]
        return effects + step, top_totals(heights, rows.tree), sum(own[1:], own[0])

    return newton_ascent(newton, start, start.shape[1:], settled)


def root_columns(random: Array, effects: Array, design: Design) -> Float[Array, "k ..."]:
    """z' E v for the derivative E of S by each of its parameters."""
    units = design.levels.units(random.dtype)
    rows, columns = design.levels.entries
    return jnp.stack(
        [
            random[i] * effects[i] if i == j else units[k, i, j] * (random[i] * effects[j] + random[j] * effects[i])
            for k, (i, j) in enumerate(zip(rows, columns, strict=True))
        ]
    )


@compilation.jit_heavy
def place(design: Design, modes: Array, nuisance: Array, model: WorkingModel) -> tuple[Placement, list[Array]]:
    """With η at the modes. No integral depends on the placement, so it has no derivative."""
    design, modes, nuisance = jax.lax.stop_gradient((design, modes, nuisance))
    by_tile = spread(modes, design.rows.tree.owner)[..., None]
    others = [design.fixed, [root_columns(own, by_tile, design) for own in design.random]]
    _, pivots, solved = newton_from(design, modes, nuisance, others, model)
    return Placement(modes + solved[:, -1], root_of(pivots), -solved[:, :-1]), design.predictors(modes)
