"""The information tr(V⁻¹E_k V⁻¹E_l) of the covariance parameters: exact for small models, else from the residual.

With P = Z'V⁻¹Z it is tr(E_k P E_l P), and E_k is now a matrix over the effects. All is along the `Coordinates`' axes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, einsum, epsilon, symmetric
from mhglm.lmm.crossed.elimination import (
    Blocks,
    Eliminated,
    Prior,
    Reduced,
    Views,
    by_factor,
    identities,
    in_order,
    outer,
    pulled,
    reduce_columns,
    row_values,
    stacked,
    times,
)
from mhglm.lmm.crossed.inverse import FullCovariance
from mhglm.lmm.model import LinearModel
from mhglm.lmm.solver import MomentSums
from mhglm.runtime.segments import take


def units_of(model: LinearModel) -> list[Float[Array, "k q q"]]:
    """For each factor, the derivatives of its covariance by its own parameters."""
    structure, units = model.structure, model.structure.units(model.dtype)
    return [units[structure.parameters_of(k), structure.spans[k], structure.spans[k]] for k in in_order(model)]


def users_order(model: LinearModel) -> np.ndarray:
    """Of parameters that are listed with the primary factor's first."""
    places = np.arange(model.structure.num_parameters)
    return np.argsort(np.concatenate([places[model.structure.parameters_of(k)] for k in in_order(model)]))


class PrimarySums(NamedTuple):
    """P's block for the primary factor is its own blocks less W W', with W = -U₁Y₁'B Y X."""

    own: Float[Array, "k1 k1"]  # the sum of tr(E_k P_g E_l (P_g - 2 W_g W_g'))
    shared: Float[Array, "k1 K K"]  # W'E_k W


def primary_sums(views: Views, kept: Eliminated, effects: list[Array], model: LinearModel) -> PrimarySums:
    """`effects` is Y X."""
    units, precision = units_of(model)[0], kept.blocks.precision
    spill = times(kept.blocks.dual, pulled(views, kept, effects))
    kronecker = einsum("mbc,mda->abcd", precision, precision - 2 * outer(spill, spill))
    shared = einsum("mai,kmaj->kij", spill, times(units[:, None], spill[None]))
    return PrimarySums(einsum("kab,abcd,lcd->kl", units, kronecker, units), shared)


def expected_information(
    primary: PrimarySums, covariance: FullCovariance, blocks: Sequence[Blocks], model: LinearModel
) -> Float[Array, "k k"]:
    """Between the primary factor and the others P is -W (U X)'. Among those it is their own less U (X X' - I) U'."""
    duals, root, unit = [own.dual for own in blocks], covariance.root, jnp.eye(len(covariance.root), dtype=model.dtype)

    def on_left(matrices: Sequence[Array], matrix: Array) -> Array:
        return stacked(by_factor(matrix, matrices))

    own = on_left([part.precision for part in blocks], unit)
    within = on_left([jnp.ones_like(dual) for dual in duals], unit) > 0
    # On the diagonal X X' - I would lose the digits of a variance near zero.
    excess = jnp.where(within, dot(covariance.image, covariance.image.T), dot(root, root.T))
    precision, along = own - on_left(duals, on_left(duals, excess).T), on_left(duals, root)

    def by_parameter(matrix: Array) -> Float[Array, "k2 K K"]:
        """E_l times the matrix."""
        parts, found = by_factor(matrix, identities(duals)), []
        for factor, units in enumerate(units_of(model)[1:]):
            before = sum(part[..., 0].size for part in parts[:factor])
            rows = times(units[:, None], parts[factor][None]).reshape(len(units), -1, len(matrix))
            found.append(jnp.pad(rows, ((0, 0), (before, len(matrix) - before - rows.shape[1]), (0, 0))))
        return jnp.concatenate(found)

    first = primary.own + einsum("kij,lij->kl", primary.shared, primary.shared)
    between = einsum("kij,lij->kl", times(along[None], primary.shared), by_parameter(along))
    last = einsum("kij,lji->kl", *[by_parameter(precision)] * 2)
    order = users_order(model)
    return symmetric(jnp.block([[first, between], [between.T, last]]))[order][:, order]


def working_variates(
    views: Views,
    kept: Eliminated,
    scores: Sequence[Array],
    residual: Array,
    priors: Sequence[Prior],
    model: LinearModel,
) -> Reduced:
    """Of the columns Z E_k a for the scores a = Z'V⁻¹r, and last of r."""
    columns = []
    for factor, (score, units, prior) in enumerate(zip(scores, units_of(model), priors, strict=True)):
        effects = times(prior.axes[None], einsum("kab,mb->mak", units, score))
        columns.append(row_values(views.by[0], [effects if k == factor else None for k in range(len(scores))]))
    return reduce_columns(views, kept, jnp.concatenate([*columns, residual[..., None]], axis=-1))[2]


def average_information(products: Array, sums: MomentSums, estimates_dispersion: bool, model: LinearModel) -> Array:
    """From the products in V⁻¹ of the working variates, which have φ times the information as their expectation.

    Far from the maximum, a is larger or smaller than the model expects, and steps would be short or wild. So each
    axis is rescaled by the ratio of a'a to its expectation. That takes out φ, and at an inner maximum nothing else.
    """
    order, structure = users_order(model), model.structure
    information, with_residual = products[order][:, order], products[order, -1]
    if estimates_dispersion:
        information -= jnp.outer(with_residual, with_residual) / jnp.where(products[-1, -1] > 0, products[-1, -1], 1)
    found, expected = (jnp.diagonal(structure.unpack(part)) for part in (sums.square, sums.trace))
    usable = (found > epsilon(found) ** 2 * products[-1, -1] / model.nobs * expected) & (expected > 0)
    ratio = jnp.where(usable, expected / jnp.where(usable, found, 1), 1) ** 0.25
    scale = take(ratio, structure.entries[0]) * take(ratio, structure.entries[1])
    profiled = symmetric(information) * scale[None] * scale[:, None]
    return profiled + jnp.outer(sums.trace, sums.trace) / model.nobs if estimates_dispersion else profiled


def packed(matrices: Sequence[Float[Array, "q q"]], model: LinearModel) -> Float[Array, " k"]:
    """tr(E_k M) for a matrix M of each factor."""
    ordered = [symmetric(matrices[k]) for k in np.argsort(in_order(model))]
    return model.structure.pack(block_diag(*ordered))
