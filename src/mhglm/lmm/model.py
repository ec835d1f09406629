"""The model in working coordinates, in which the columns are orthonormal. The symbols are docs/mathematics.md's."""

from dataclasses import fields
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mhglm.data.padding import Used
from mhglm.data.products import combine_columns, combine_lower
from mhglm.data.structure import Structure
from mhglm.data.tiles import Rows, Shard
from mhglm.families.base import Family, Traits, traits_of
from mhglm.families.composite import Composite
from mhglm.linalg.dense import dot
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local, Stepwise, Traced
from mhglm.runtime.programs.revisions import revision_of

# The default tolerance, in standard errors, is _TOLERANCE_SCALE·N^(7/3) between these bounds. Small fits are then
# exact to many digits, which costs them little, and a million rows stop at a hundredth of a standard error.
_TOLERANCE_SCALE, _LOOSEST = 1e-16, 1e-2
TIGHTEST = {"float64": 1e-9, "float32": 2e-4}  # Rounding makes steps nearly this long.


class DataTotals(NamedTuple):
    """Sums over all rows that depend on no parameter."""

    weight: Array
    curvature: Array  # the working weights at the rows' own responses; for a family without units, `weight`
    constant: Array  # of the log-likelihood
    nobs: Array
    rejected: Array  # responses outside the family's range
    groups: Int[Array, " levels"]  # those with rows
    crowded: Array  # top-level groups with so many rows that they would magnify the rounding of single precision
    weight_powers: Float[Array, " 2"] | None = None  # Σ w² and Σ 1 / w, if weights were given


class Basis(NamedTuple):
    """The stored columns are whitened together. The working columns of X, and of each block of Z, combine those."""

    transform: Float[Array, "width width"]  # from stored to whitened columns; lower triangular
    fixed: Float[Array, "width p"]  # from working to whitened coefficients
    random: Float[Array, "random_width q"]  # the same for each block of each level, side by side
    random_left: Float[Array, "q random_width"]  # each block's left inverse
    fixed_back: Float[Array, "p p"]  # from working coefficients to the user's
    random_back: Float[Array, "q q"]
    origin: Float[Array, " p"]  # a linear model is fitted to its least-squares residuals
    condition: Float[Array, ""]  # how much whitening magnifies the rounding of a row


class Parameters(NamedTuple):
    fixed: Float[Array, " p"]  # β
    cov: Float[Array, " k"]  # σ, the free entries of Σ / φ
    log_dispersion: Array  # log φ
    theta: Float[Array, " t"]  # θ, the family's own

    def as_vector(self) -> Array:
        return jnp.concatenate([self.fixed, self.cov, self.log_dispersion[None], self.theta])

    @classmethod
    def of(cls, vector: Array, structure: Structure) -> "Parameters":
        p, end = len(structure.fixed), len(structure.fixed) + structure.num_parameters
        return cls(vector[:p], vector[p:end], vector[end], vector[end + 1 :])


class LinearModel(eqx.Module):
    """What the algebra of the groups knows of a fit. It has no family, so all families share its programs."""

    structure: Structure = eqx.field(static=True)
    used: Used  # of the structure's columns
    basis: Basis
    totals: DataTotals
    row_information: Array  # about what one row tells of η at unit dispersion: the scale of the covariance
    status: Array  # of the input

    @property
    def linear(self) -> "LinearModel":
        return LinearModel(*self._linear_fields())

    def of_family(self, family: Family) -> "WorkingModel":
        own = {"traits": traits_of(family), "family": family, "revision": revision_of(family)}
        return WorkingModel(*self._linear_fields(), shares=None, **own)

    def _linear_fields(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(LinearModel)]

    @property
    def num_fixed(self) -> Any:
        """p, without the spare columns."""
        return len(self.structure.fixed) if self.used.fixed is None else jnp.sum(self.used.fixed, dtype=self.dtype)

    @property
    def dtype(self) -> np.dtype:
        return self.basis.transform.dtype

    @property
    def nobs(self) -> Array:
        """N, as a float that is safe to divide by."""
        return jnp.maximum(self.totals.nobs, 1).astype(self.dtype)

    @property
    def num_groups(self) -> Float[Array, " levels"]:
        """M at each level, likewise."""
        return jnp.maximum(self.totals.groups, 1).astype(self.dtype)

    @property
    def tolerance(self) -> Array:
        return jnp.clip(_TOLERANCE_SCALE * self.nobs ** (7 / 3), TIGHTEST[self.dtype.name], _LOOSEST)

    @property
    def heavy_weight(self) -> Any:
        """Σ w² / Σ w, over the mean weight: that of the rows that carry the weight. It is 1 for equal weights."""
        totals, powers = self.totals, self.totals.weight_powers
        return 1 if powers is None else powers[0] / totals.weight**2 * totals.nobs.astype(powers.dtype)

    @property
    def light_weight(self) -> Any:
        """The harmonic mean of the weights, likewise."""
        powers = self.totals.weight_powers
        return 1 if powers is None else self.nobs**2 / (powers[1] * self.totals.weight)

    @property
    def origin_square(self) -> Array:
        """The sum of squares that `basis.origin` took from the response, and so the size of its rounding."""
        return jnp.sum(self.basis.origin**2) * self.totals.weight


class OutlinedModel(LinearModel):
    """What the steps on the sums know of a fit. Families with the same traits share their programs."""

    shares: Array | None  # of the rows' weight in each category of an ordinal response
    traits: Traits = eqx.field(static=True)

    @property
    def plain_dispersion(self) -> Array:
        """φ if it is known, and otherwise 1."""
        return jnp.asarray(self.traits.known_dispersion or 1, self.dtype)

    @property
    def outline(self) -> "OutlinedModel":
        return OutlinedModel(*self._linear_fields(), shares=self.shares, traits=self.traits)


class WorkingModel(OutlinedModel):
    """What every shard and step of one fit shares."""

    family: Family  # Only a `Composite` has leaves.
    revision: str | None = eqx.field(static=True)  # of a user's family, for workers that hold programs of their own


def rows_of(shard: Shard, transform: Array | None, family: Family) -> Rows:
    weights = shard.filled.astype(shard.y.dtype) if shard.weights is None else shard.weights
    offset = jnp.zeros((), shard.y.dtype) if shard.offset is None else shard.offset
    y, columns, covariates = jnp.where(family.accepts(shard.y), shard.y, family.placeholder), shard.columns, None
    if isinstance(family, Composite):  # It adds the offset itself.
        covariates = family.covariates_of(columns, y, weights, offset)
        columns, offset = columns[: family.width], jnp.zeros((), y.dtype)
    return Rows(
        columns if transform is None else combine_lower(transform, columns), y, weights, offset, shard.tree, covariates
    )


def family_on(rows: Rows, family: Family, theta: Array) -> Family:
    """For these rows, at a trial value of θ."""
    return family._on(rows.covariates).with_parameters(theta)


def whiten(data: Shard | Rows, model: Any) -> Rows:
    """A shard's rows in whitened columns. For a linear model, the response becomes its least-squares residual."""
    return data if isinstance(data, Rows) else _whitened(data, model)


@compilation.jit_heavy
def _whitened(shard: Shard, model: WorkingModel) -> Rows:
    rows = rows_of(shard, model.basis.transform, model.family)
    if not model.family.is_linear:
        return rows
    residual = rows.y - rows.offset - fixed_part(rows, model.basis.origin, model)
    return rows._replace(y=residual, offset=jnp.zeros((), residual.dtype))


def whitened_shards(engine: Engine, model: WorkingModel) -> Local:
    """For an iteration. Where memory is what counts, each pass whitens them again."""
    if not isinstance(engine, Traced | Stepwise):
        return engine.shards
    return engine.map(_kept_whitened, [engine.shards], model)[0]


def _kept_whitened(shard: Shard, model: WorkingModel) -> tuple[Rows, None]:
    return whiten(shard, model), None


def fixed_part(rows: Rows, fixed: Array, model: LinearModel) -> Array:
    """x'β for each row."""
    return combine_columns(dot(model.basis.fixed, fixed)[None], rows.columns)[0]


def random_columns(rows: Rows, model: LinearModel) -> Array:
    """z in working coordinates."""
    return combine_columns(model.basis.random.T, rows.columns[: model.structure.random_width])
