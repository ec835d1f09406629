"""Where the nodes go: by Laplace's approximation to each top-level group's posterior.

With H the joint precision of v at its mode, a node t of the rule stands at v = centre + R t, where R is lower
triangular and R R' = H⁻¹. So the nodes of an inner group follow its conditional mode, given those of its ancestors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.products import group_products
from mhglm.data.tiles import spread
from mhglm.linalg.dense import inner
from mhglm.lmm.model import WorkingModel
from mhglm.methods.exact.integrand import Design, gathered, top_totals
from mhglm.methods.quadrature.ascent import newton_ascent
from mhglm.methods.quadrature.density import RowTerms, row_terms
from mhglm.runtime import compilation

_NEAR_MODE = 0.1  # a squared step, in posterior standard deviations: `place` takes one more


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


def _newton(design: Design, eta: Array, terms: RowTerms, others: list[Array]) -> tuple[list[_Pivot], Array]:
    """H⁻¹ Σ τ b times: each of the other columns, and then the working response, which gives the next v."""
    tau, size = jnp.maximum(-terms.curvature, 0), len(design.loading)
    working = terms.slope + tau * (eta - design.rows.offset)
    columns = jnp.concatenate([design.loading, *others])
    pivots = _eliminate(group_products(columns, size, tau, working, design.rows.tree), design)
    return pivots, _substitute(pivots, [pivot.row[size:] for pivot in pivots])


@compilation.jit_heavy
def find_modes(design: Design, start: Array, nuisance: Array, model: WorkingModel) -> Float[Array, "d slots"]:
    rows, spans = design.rows, design.levels.spans

    def newton(effects: Array) -> tuple[Array, Array, Array]:
        eta = design.predictor(effects)
        terms = row_terms(rows, eta, nuisance, model)
        pivots, solved = _newton(design, eta, terms, [])
        step = solved[:, 0] - effects
        heights = [-inner(effects[span], effects[span]) / 2 for span in spans]
        heights[-1] += rows.by_group(terms.value)
        own = [pivot.precision * (step[i] + inner(pivot.row[:i], step[:i])) ** 2 for i, pivot in enumerate(pivots)]
        return solved[:, 0], top_totals(heights, rows.tree), sum(own[1:], own[0])

    return newton_ascent(newton, start, start.shape[1:], _NEAR_MODE)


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
    eta, by_tile = design.predictor(modes), spread(modes, design.rows.tree.owner)[..., None]
    others = [design.rows.columns, root_columns(design.random, by_tile, design)]
    pivots, solved = _newton(design, eta, row_terms(design.rows, eta, nuisance, model), others)
    unit = jnp.eye(len(pivots), dtype=eta.dtype)[..., None]
    root = _substitute(pivots, [unit[i] * jax.lax.rsqrt(pivot.precision)[None] for i, pivot in enumerate(pivots)])
    return Placement(solved[:, -1], root, -solved[:, :-1]), eta
