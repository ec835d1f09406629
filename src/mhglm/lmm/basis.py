"""Sum the rows once, and choose working coordinates in which the columns are orthonormal.

The estimates do not depend on these coordinates, so no derivative passes through them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mhglm.data.products import total_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard, Tree, sum_into
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.linalg.dense import dot, epsilon, identity, with_ridge
from mhglm.linalg.factorizations import inverse_root, is_degenerate, lower_inverse, qr_upper, upper_inverse
from mhglm.lmm.model import Basis, DataTotals, WorkingModel
from mhglm.lmm.whitening import rows_of
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine
from mhglm.runtime.tracing import Static

# What rounding can leave of a dependent column, over the column's own size:
_ROW_ROUNDING = 2  # times ε^¾ of its length, in the rows
_GRAM_ROUNDING = 32  # times ε of its square, in a Gram matrix
_QR_ROUNDING = 4  # times ε of its length, in a triangular factor
_COLLINEAR = 100  # times ε^¾: an eigenvalue so small, of columns that should be orthonormal, shows a dependence


def standardize(engine: Engine, structure: Structure, family: Family, status: Array, dtype: np.dtype) -> WorkingModel:
    """A Gram matrix squares the condition number, so ill-conditioned columns get a second round."""
    static = Static(structure)

    def one_round(transform: Array | None, norms: Any) -> tuple[WorkingModel, Array, Array]:
        _, totals = engine.map(_shard_totals, [engine.shards], transform, static, family)
        earlier: Any = np.eye(structure.width, dtype=dtype) if transform is None else transform
        return _working_model(totals, earlier, norms, static, family, status)

    first, norms, ill_conditioned = one_round(None, np.full(structure.width, -1, dtype))
    return engine.when(ill_conditioned, lambda: one_round(first.basis.transform, norms)[0], first)


def _shard_totals(shard: Shard, transform: Array | None, structure: Static, family: Family) -> tuple[None, DataTotals]:
    rows, weighted = rows_of(shard, transform, family), structure.value.weighted
    scale = jnp.ones_like(rows.y) if shard.weights is None else rows.weights  # Padding has columns of 0.
    gram = total_products(rows.columns, scale, scale * (rows.y - rows.offset), rows.y.dtype)
    curvature = constant = jnp.zeros((), gram.dtype)
    weights = rows.safe_weights if weighted else jnp.ones_like(rows.y)
    if family.has_dispersion:
        eta = family.functions.of_mean(family.start_mean(rows.y, weights))
        curvature = rows.total(rows.weights * family.information(eta))
    single_trials = family.name == "binomial" and not weighted  # Their constant is zero.
    if family.has_likelihood and not family.own_parameters.size and not single_trials:
        constant = rows.total(family.constant(rows.y, weights))
    live = shard.fill if shard.weights is None else jnp.sum(rows.live, axis=1, dtype=jnp.int32)
    rejected = jnp.sum(rows.live & ~family.accepts(shard.y), dtype=jnp.int32)
    nobs = jnp.sum(live, dtype=jax.dtypes.canonicalize_dtype(np.int64))
    groups = _count_groups(live, shard.tree)
    return None, DataTotals(gram, jnp.sum(rows.weights), curvature, constant, nobs, rejected, groups)


def _count_groups(live_rows: Array, tree: Tree) -> Int[Array, " levels"]:
    counts = []
    for index, codes in zip((tree.owner, *tree.parents[::-1]), tree.codes[::-1], strict=True):
        live_rows = sum_into(live_rows, index, len(codes))
        counts.insert(0, jnp.sum(live_rows > 0, dtype=jnp.int32))
    return jnp.stack(counts)


@compilation.jit_light
def _working_model(
    totals: DataTotals, earlier: Array, norms: Array, static: Static, family: Family, status: Array
) -> tuple[WorkingModel, Array, Array]:
    """From the totals of the columns as `earlier` transforms them: the model, `norms`, and whether to go again.

    `norms` holds the stored columns' mean squares, or -1 in the first round.
    """
    structure, second_round = static.value, norms[0] >= 0
    means = jax.lax.stop_gradient(totals.gram / jnp.maximum(totals.weight, jnp.finfo(earlier.dtype).tiny))
    overflow = ~jnp.all(jnp.isfinite(means))
    means = jnp.where(overflow, 0, means)
    gram, with_response = means[:, :-1], means[:, -1]
    norms = jnp.where(second_round, norms, jnp.diagonal(gram))

    update, added = _whitening(gram, earlier, norms, second_round)
    transform = dot(update, earlier)
    columns, collinear, confounded = _working_columns(transform, update, gram, structure)

    p, width = len(structure.fixed), structure.random_width
    basis = Basis(
        transform=transform,
        fixed=columns.whitened[:, :p],
        random=columns.whitened[:width, p:],
        random_left=columns.left_inverse[p:, :width],
        fixed_back=columns.back[:p, :p],
        random_back=columns.back[p:, p:],
        origin=dot(dot(columns.whitened[:, :p].T, update), with_response) * int(family.is_linear),
        condition=jnp.sqrt(jnp.max(dot(transform**2, norms))),
    )
    problems = {
        Status.NON_FINITE_INPUT: overflow,
        Status.RESPONSE_OUT_OF_RANGE: totals.rejected > 0,
        Status.TOO_FEW_GROUPS: totals.groups[0] < 2,
        Status.FIXED_UNIDENTIFIED: collinear,
        Status.COVARIANCE_UNIDENTIFIED: confounded,
    }
    lost_digits = jnp.any(added <= epsilon(gram) ** 0.25 * norms)  # a quarter of them
    model = WorkingModel(structure, family, basis, totals, jnp.maximum(status, worst_status(problems)))
    return model, norms, ~second_round & lost_digits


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
    transform: Array, update: Array, gram: Array, structure: Structure
) -> tuple[_WorkingColumns, Array, Array]:
    """Orthonormal within X and within each block of Z; and whether X's columns, or a block's, are dependent."""
    p = len(structure.fixed)
    block = np.concatenate([np.zeros(p, int), 1 + structure.block_of])
    same_block = block[:, None] == block
    users = lower_inverse(transform)[np.concatenate([structure.fixed, *structure.random]).astype(int)].T
    back = _blockwise_qr_inverse(users, block)
    whitened = dot(users, back)

    # A column of X that depends on Z has a whitened direction with no rows behind it, which the QR has counted.
    # So take the new columns' products over the rows, and orthonormalise once more.
    in_rows = dot(whitened.T, update)
    products = jnp.where(same_block, dot(dot(in_rows, gram), in_rows.T), 0)
    floor, ones = _COLLINEAR * epsilon(gram) ** 0.75, jnp.ones(len(block), gram.dtype)
    collinear = is_degenerate(products[:p, :p], ones[:p], floor)
    confounded = is_degenerate(products[p:, p:], ones[p:], floor)
    products = jnp.where(collinear | confounded, jnp.diag(ones), products)
    rescale = inverse_root(products)
    left_inverse = dot(dot(rescale, products), whitened.T)
    return _WorkingColumns(dot(whitened, rescale.T), dot(back, rescale.T), left_inverse), collinear, confounded


def _blockwise_qr_inverse(columns: Array, block: np.ndarray) -> Array:
    """R⁻¹ of each block of the columns, from one QR in which the blocks lie in rows of their own."""
    apart = jnp.where(block == np.arange(block.max() + 1)[:, None, None], columns[None], 0).reshape(-1, len(block))
    upper = qr_upper(jnp.pad(apart, ((0, len(block)), (0, 0))))
    repeated = jnp.abs(jnp.diagonal(upper)) <= _QR_ROUNDING * epsilon(upper) * jnp.max(jnp.abs(upper), axis=0)
    return upper_inverse(jnp.where(block[:, None] == block, with_ridge(upper, repeated), 0))
