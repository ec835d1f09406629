"""The paper's section 4: standardised predictors, the weights of the first moment step, and the repair of Σ̂."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.structure import Structure
from mhglm.data.tiles import Rows
from mhglm.linalg.dense import dot, einsum, half_solve, identity, product, with_ridge
from mhglm.linalg.factorizations import (
    inverse,
    inverse_root,
    largest_eigenvalue,
    positive_inverse_sqrt,
    positive_part,
    positive_projector,
)
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.nested import GroupProducts, products_of
from mhglm.lmm.solver import Sites, normal_equations
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.segments import take

# The weights of the first moment step, and the standardised predictors that define them (the paper's section 4).


class Reduced(NamedTuple):
    """What is left of a shard after the first stage."""

    information: GroupProducts
    pseudo_rows: Rows | None  # kept only for the unweighted method


class Scales(NamedTuple):
    """Of the standardised predictors, whose Gram matrices are the identity in the mean group."""

    standardizer: Float[Array, "q q"]  # A, with A·(mean G_zz)·A' = I
    unstandardizer: Float[Array, "q q"]  # A⁻¹
    unit_cov: Float[Array, " k"]  # A'A, the covariance that is I for standardised predictors
    metric: Float[Array, "width width"]  # the inner product of standardised rows of [X Z], in whitened columns


class Weights(NamedTuple):
    """W = (V₂' Σ₀ V₂ + D⁻²)⁻¹, with the D of `information` and Σ₀ = `cov`."""

    information: Local
    cov: Any
    noise: Array | None = None  # Σ V W D⁻² W V' for the groups' true D, if `information` has another


def standardizing_scales(total: Array, model: WorkingModel) -> Scales:
    structure, basis, groups = model.structure, model.basis, model.num_groups
    width, failed = structure.random_width, model.status > 0
    per_column = jnp.repeat(groups, np.array([len(columns) for columns in structure.random]))
    mean_gram = (
        structure.within_blocks(dot(basis.random.T, dot(total[:width, :width], basis.random))) / per_column[None]
    )
    standardizer = inverse_root(with_ridge(mean_gram, failed))
    unit_cov = dot(standardizer.T, standardizer)
    fixed_gram = normal_equations(total, model)[0] / groups[-1]
    metric = dot(basis.fixed, dot(inverse(with_ridge(fixed_gram, failed)), basis.fixed.T))
    metric = metric.at[:width, :width].add(dot(basis.random, dot(unit_cov, basis.random.T)))
    return Scales(standardizer, dot(mean_gram, standardizer.T), structure.pack(unit_cov), metric)


def first_weights(
    engine: Engine, reduced: Local, information: Local, scales: Scales, model: WorkingModel, weighting: str
) -> Weights:
    """Cochran's three choices."""
    zero = np.zeros(model.structure.num_parameters, model.dtype)
    if weighting == "semi":  # Σ₀ = I
        return Weights(information, scales.unit_cov)
    if weighting == "weighted":  # W = D²
        return Weights(information, zero)
    information, noise = engine.map(_with_unit_weights, [reduced], scales.metric, model)  # W = I
    return Weights(information, zero, noise)


def _with_unit_weights(reduced: Reduced, metric: Array, model: WorkingModel) -> tuple[GroupProducts, Array]:
    """The information of the pseudo-rows V' in place of D V', and the sum of V D⁻² V'."""
    rows = reduced.pseudo_rows
    assert rows is not None

    def one_group(both: Float[Array, "width+1 rank"]) -> tuple[Array, Array]:
        root = both[:-1].T
        squares = with_ridge(product(root, metric, root.T), jnp.all(root == 0, axis=1))  # D²
        solved, _ = half_solve(squares, jnp.concatenate([both.T, identity(squares)], axis=1))
        once, lower = jnp.split(solved, [len(both)], axis=1)
        return once.T, product(lower.T, once)

    # Each group's pseudo-rows are one tile.
    once, twice = jax.vmap(one_group, 1, (1, 0))(jnp.concatenate([rows.columns, rows.y[None]]))
    sites = Sites(jnp.ones_like(once[-1]), once[-1])
    return products_of(rows._replace(columns=once[:-1]), sites, model), einsum("mri,mrj->ij", twice, twice)


# Step 4: a positive semidefinite Σ̂ from Ŝ - B. It is done for standardised predictors, so that units do not matter.


def repaired(spread: Array, bias: Array, scales: Scales, structure: Structure, how: str) -> Float[Array, " k"]:
    """`spread` is Ŝ and `bias` is B, as covariance parameters. `how` is the `psd` of `Moments`."""
    back = scales.unstandardizer
    spread, bias = einsum("ia,sij,jb->sab", back, structure.unpack(jnp.stack([spread, bias])), back)
    cov = positive_part(spread - bias) if how == "project" else _shrunk(spread, bias, structure)
    return structure.pack(dot(scales.standardizer.T, dot(cov, scales.standardizer)))


def _shrunk(spread: Array, bias: Array, structure: Structure) -> Array:
    """Ŝ - γ B on the range of Ŝ, with the largest γ ≤ 1 in each block that keeps it positive semidefinite."""
    root, projector = positive_inverse_sqrt(spread), positive_projector(spread)
    in_block = structure.block_of == np.unique(structure.block_of)[:, None]
    by_block = jnp.where(in_block[:, None] & in_block[..., None], dot(root, dot(bias, root))[None], 0)
    excess = jnp.maximum(jax.vmap(largest_eigenvalue)(by_block), 1)  # 1 / γ
    return dot(projector, dot(spread - bias / take(excess, structure.block_of)[None], projector))
