"""Choose working coordinates in which the columns are orthonormal.

The estimates do not depend on these coordinates, so no derivative passes through them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.padding import Used
from mhglm.data.structure import Structure
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.linalg.dense import dot, epsilon, identity, with_ridge
from mhglm.linalg.factorizations import inverse_root, is_degenerate, lower_inverse, qr_upper, upper_inverse
from mhglm.lmm.categories import with_shares
from mhglm.lmm.model import Basis, DataTotals, LinearModel, WorkingModel
from mhglm.lmm.totals import data_totals, row_information
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.tracing import Static

# What rounding can leave of a dependent column, over the column's own size:
_ROW_ROUNDING = 2  # times ε^¾ of its length, in the rows
_GRAM_ROUNDING = 32  # times ε of its square, in a Gram matrix
_QR_ROUNDING = 4  # times ε of its length, in a triangular factor
_COLLINEAR = 100  # times ε^¾: an eigenvalue so small, of columns that should be orthonormal, shows a dependence


class _Given(NamedTuple):
    """What chooses the coordinates, besides the totals. The family's part is data, so all families share a program."""

    structure: Static
    used: Used
    is_linear: Any
    has_units: Any
    status: Array


class _Round(NamedTuple):
    model: LinearModel
    norms: Any  # the stored columns' mean squares, or -1 before the first round
    again: Any  # whether another is needed


def standardize(
    engine: Engine, structure: Structure, family: Family, status: Array, dtype: np.dtype, used: Used | None = None
) -> WorkingModel:
    """A Gram matrix squares the condition number, so ill-conditioned columns get a second round."""
    given = _Given(Static(structure), used or Used(), np.bool_(family.is_linear), np.bool_(family.has_units), status)

    def one_round(transform: Any, norms: Any) -> _Round:
        totals = data_totals(engine, structure, family, transform)
        return _linear_model(totals, unit if transform is None else transform, norms, given)

    def if_needed(last: _Round) -> _Round:
        return engine.when(last.again, lambda: one_round(last.model.basis.transform, last.norms), last)

    unit, no_norms = np.eye(structure.width, dtype=dtype), np.full(structure.width, -1, dtype)
    if not isinstance(engine, Traced):
        return with_shares(engine, if_needed(one_round(None, no_norms)).model.of_family(family))
    # As a loop, so that the program holds one round.
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, unit, no_norms).model)
    start = _Round(replace(empty, basis=empty.basis._replace(transform=unit)), no_norms, np.True_)
    return with_shares(engine, engine.repeat(2, if_needed, start).model.of_family(family))


@compilation.jit_light
def _linear_model(totals: DataTotals, earlier: Any, norms: Array, given: _Given) -> _Round:
    """From the totals of the columns as `earlier` transforms them."""
    structure, second_round = given.structure.value, norms[0] >= 0
    means = jax.lax.stop_gradient(totals.gram / jnp.maximum(totals.weight, jnp.finfo(earlier.dtype).tiny))
    overflow = ~jnp.all(jnp.isfinite(means))
    means = jnp.where(overflow, 0, means)
    gram, with_response = means[:, :-1], means[:, -1]
    norms = jnp.where(second_round, norms, jnp.diagonal(gram))

    update, added = _whitening(gram, earlier, norms, second_round)
    transform = dot(update, earlier)
    columns, collinear, confounded = _working_columns(transform, update, gram, structure, given.used)

    p, width = len(structure.fixed), structure.random_width
    basis = Basis(
        transform=transform,
        fixed=columns.whitened[:, :p],
        random=columns.whitened[:width, p:],
        random_left=columns.left_inverse[p:, :width],
        fixed_back=columns.back[:p, :p],
        random_back=columns.back[p:, p:],
        origin=jnp.where(given.is_linear, dot(dot(columns.whitened[:, :p].T, update), with_response), 0),
        condition=jnp.sqrt(jnp.max(dot(transform**2, norms))),
    )
    problems = {
        Status.NON_FINITE_INPUT: overflow,
        Status.RESPONSE_OUT_OF_RANGE: totals.rejected > 0,
        Status.TOO_FEW_GROUPS: jnp.min(totals.groups) < 2,
        Status.FIXED_UNIDENTIFIED: collinear,
        Status.COVARIANCE_UNIDENTIFIED: confounded,
    }
    lost_digits = jnp.any(added < epsilon(gram) ** 0.25 * norms)  # a quarter of them
    status = jnp.maximum(given.status, worst_status(problems))
    model = LinearModel(structure, given.used, basis, totals, row_information(totals, given.has_units), status)
    return _Round(model, norms, ~second_round & lost_digits)


def _whitening(gram: Array, earlier: Array, norms: Array, second_round: Array) -> tuple[Array, Array]:
    """Gram-Schmidt from a Gram matrix: the transform, and the square that each column adds to those before it.

    A column that adds no more than rounding could is dependent. The first round magnifies what is left of it, for
    a better look. The second leaves it as small as it is.
    """
    eps = epsilon(gram)
    in_rows = jnp.where(second_round, (_ROW_ROUNDING * eps**0.75) ** 2 * dot(earlier**2, norms), 0)
    floors = jnp.maximum(in_rows, _GRAM_ROUNDING * eps * jnp.diagonal(gram))
    dependent_sizes = jnp.where(second_round, norms * jnp.diagonal(earlier) ** 2, floors)

    def orthonormalize(kept: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        overlap = dot(kept, gram[j])
        added = gram[j, j] - dot(overlap, overlap)
        dependent = ~(added > floors[j])
        size = jnp.where(dependent, dependent_sizes[j], added)
        row = (identity(gram)[j] - dot(overlap, kept)) * jax.lax.rsqrt(jnp.where(size > 0, size, 1))
        return kept.at[j].set(jnp.where(dependent, 0, row)), (row, added)

    return jax.lax.scan(orthonormalize, jnp.zeros_like(gram), jnp.arange(len(gram)))[1]


class _WorkingColumns(NamedTuple):
    """Those of X, then those of each block of Z."""

    whitened: Float[Array, "width p+q"]  # as combinations of the whitened columns
    back: Float[Array, "p+q p+q"]  # as combinations of the user's
    left_inverse: Float[Array, "p+q width"]  # of each block of `whitened`


def _working_columns(
    transform: Array, update: Array, gram: Array, structure: Structure, used: Used
) -> tuple[_WorkingColumns, Array, Array]:
    """Orthonormal within X and within each block of Z; and whether X's columns, or a block's, are dependent."""
    p = len(structure.fixed)
    block = np.concatenate([np.zeros(p, int), 1 + structure.block_of])
    same_block = block[:, None] == block
    stored = np.concatenate([structure.fixed, *structure.random]).astype(int) if used.stored is None else used.stored
    users = jnp.where(stored[None] >= 0, lower_inverse(transform)[stored].T, 0)
    spare = (np if used.stored is None else jnp).diag(stored < 0).astype(gram.dtype)
    back = _blockwise_qr_inverse(users, block, spare)
    whitened = dot(users, back)

    # A column of X that depends on Z has a whitened direction with no rows behind it, which the QR has counted.
    # So take the new columns' products over the rows, and orthonormalise once more.
    in_rows = dot(whitened.T, update)
    products = jnp.where(same_block, dot(dot(in_rows, gram), in_rows.T), 0) + spare
    floor, ones = _COLLINEAR * epsilon(gram) ** 0.75, jnp.ones(len(block), gram.dtype)
    collinear = is_degenerate(products[:p, :p], ones[:p], floor)
    confounded = is_degenerate(products[p:, p:], ones[p:], floor)
    products = jnp.where(collinear | confounded, jnp.diag(ones), products)
    rescale = inverse_root(products)
    left_inverse = dot(dot(rescale, products), whitened.T)
    return _WorkingColumns(dot(whitened, rescale.T), dot(back, rescale.T), left_inverse), collinear, confounded


def _blockwise_qr_inverse(columns: Array, block: np.ndarray, spare: Any) -> Array:
    """R⁻¹ of each block of the columns, from one QR in which the blocks, and the spare columns, have their own rows."""
    apart = jnp.where(block == np.arange(block.max() + 1)[:, None, None], columns[None], 0).reshape(-1, len(block))
    upper = qr_upper(jnp.concatenate([apart, spare]))
    repeated = jnp.abs(jnp.diagonal(upper)) <= _QR_ROUNDING * epsilon(upper) * jnp.max(jnp.abs(upper), axis=0)
    return upper_inverse(jnp.where(block[:, None] == block, with_ridge(upper, repeated), 0))
