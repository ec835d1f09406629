"""A shard's log density as a function of its groups' effects, and where the nodes of a rule for it go.

A group's effects are u = S v, for the symmetric root S of their covariance and a standard normal v. Given v, η is
linear in β and in S. The likelihood is even in each eigenvalue of S, so a singular covariance is an ordinary maximum.

Whatever belongs to a group of an outer level is repeated in the slot of each innermost group under it. So v has a
column for each innermost group, with the effects of its ancestors and then its own.

With H the joint precision of v at its mode, a node t of a rule stands at v = centre + R t, where R is lower triangular
and R R' = H⁻¹. So the nodes of an inner group follow its conditional mode, given those of its ancestors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mhglm.data.products import combine_columns, group_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Rows, Tree, spread, sum_into
from mhglm.linalg.dense import dot, epsilon, inner
from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.methods.density import RowTerms, row_terms
from mhglm.runtime import compilation

_MOST_STEPS = 100  # Under the log link, a predictor that starts too high falls by 1 in each.
_HEIGHT_ROUNDING = 64  # times ε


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
    """The rows at a point ψ, where η = offset + b'v. The columns of `rows` are x, and its offset includes x'β."""

    levels: Structure = eqx.field(static=True)
    rows: Rows
    offset: Array  # the user's
    random: Float[Array, "d tiles length"]  # z
    loading: Float[Array, "d tiles length"]  # b = S z
    occupied: list[Bool[Array, " slots"]]  # by level, whether the group has a row

    def predictor(self, effects: Float[Array, "d slots"]) -> Array:
        by_tile = spread(effects, self.rows.tree.owner)[..., None]
        return self.rows.offset + sum(self.loading[i] * by_tile[i] for i in range(len(effects)))

    def counted(self, level: int) -> Bool[Array, " slots"]:
        """One slot for each group of this level that has a row."""
        return self.occupied[level] & first_of_each(self.rows.tree, level)


@compilation.jit_heavy
def design_at(rows: Rows, point: Point, levels: Structure, model: LinearModel) -> Design:
    """The point's `root` may also be any matrix S with S S' = Σ."""
    fixed = combine_columns(model.basis.fixed.T, rows.columns)
    axes = dot(model.basis.random, embedding(levels, model))
    random = combine_columns(axes.T, rows.columns[: len(axes)])
    offset = rows.offset + combine_columns(point.fixed[None], fixed)[0]
    counts = [rows.by_group(jnp.ones_like(rows.y))]
    for level in reversed(range(len(levels.random) - 1)):
        counts.insert(0, gathered(counts[0], rows.tree, level))
    loading = combine_columns(point.root.T if point.root.ndim == 2 else levels.unpack(point.root), random)
    return Design(
        levels,
        rows._replace(columns=fixed, offset=offset),
        rows.offset,
        random,
        loading,
        [count > 0 for count in counts],
    )


# Laplace's approximation to each top-level group's posterior.


class Placement(NamedTuple):
    centre: Float[Array, "d slots"]
    root: Float[Array, "d d slots"]  # R
    drift: Float[Array, "d p+k slots"]  # C: about how the mode moves with β and S


class _Pivot(NamedTuple):
    """One effect, given the earlier ones, with the later ones integrated out."""

    precision: Float[Array, " slots"]
    row: Float[Array, "d+r slots"]  # of the system, over the precision


def _eliminate(system: Float[Array, "d d+r slots"], design: Design) -> list[_Pivot]:
    """Gaussian elimination from the innermost effect out, of [Σ τ b b' | right sides] with the prior's I added."""
    pivots: list[_Pivot] = []
    for level, span in reversed(list(enumerate(design.levels.spans))):
        if pivots:
            system = gathered(system, design.rows.tree, level)
        for i in reversed(range(span.start, span.stop)):
            precision = 1 + system[i, i]
            pivots.insert(0, _Pivot(precision, system[i] / precision[None]))
            system = system[:i] - system[:i, i, None] * pivots[0].row[None]
    return pivots


def _substitute(pivots: list[_Pivot], right: list[Array]) -> Float[Array, "d r slots"]:
    found: list[Array] = []
    for pivot, own in zip(pivots, right, strict=True):
        found.append(own - sum(pivot.row[j][None] * earlier for j, earlier in enumerate(found)))
    return jnp.stack(found)


def newton_from(
    design: Design, effects: Array, nuisance: Array, others: list[Array], model: WorkingModel
) -> tuple[RowTerms, list[_Pivot], Array]:
    """With H⁻¹ Σ τ b times: each of the other columns, and then the working response, which gives the next v."""
    eta, size = design.predictor(effects), len(design.loading)
    terms = row_terms(design.rows, eta, nuisance, model)
    tau, columns = jnp.maximum(-terms.curvature, 0), jnp.concatenate([design.loading, *others])
    working = terms.slope + tau * (eta - design.rows.offset)
    pivots = _eliminate(group_products(columns, size, tau, working, design.rows.tree), design)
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
        step = solved[:, 0] - effects
        heights = [-inner(effects[span], effects[span]) / 2 for span in spans]
        heights[-1] += rows.by_group(terms.value)
        own = [pivot.precision * (step[i] + inner(pivot.row[:i], step[:i])) ** 2 for i, pivot in enumerate(pivots)]
        return solved[:, 0], top_totals(heights, rows.tree), sum(own[1:], own[0])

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
def place(design: Design, modes: Array, nuisance: Array, model: WorkingModel) -> tuple[Placement, Array]:
    """With η at the modes. No integral depends on the placement, so it has no derivative."""
    design, modes, nuisance = jax.lax.stop_gradient((design, modes, nuisance))
    by_tile = spread(modes, design.rows.tree.owner)[..., None]
    others = [design.rows.columns, root_columns(design.random, by_tile, design)]
    _, pivots, solved = newton_from(design, modes, nuisance, others, model)
    return Placement(solved[:, -1], root_of(pivots), -solved[:, :-1]), design.predictor(modes)
