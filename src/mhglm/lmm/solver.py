"""What a method asks of the linear mixed model: given sites, the effects' posterior and the sums of a moment step.

Only a solver knows how the factors are related. All is at unit dispersion, in working coordinates: `fixed` is β and
`cov` is σ.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.padding import filled, masked
from mhglm.data.tiles import Rows
from mhglm.families.base import Traits
from mhglm.linalg.dense import diagonal, dot, epsilon, with_ridge
from mhglm.linalg.factorizations import definite_inverse, inverse_root, is_degenerate
from mhglm.lmm.covariance import Coordinates, coordinates_at
from mhglm.lmm.model import LinearModel, Parameters
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.fusion import materialized
from mhglm.runtime.tracing import Static

# The information has no digits below _FLAT·ε^¾ of its diagonal, or of _SMALL_DIAGONAL·ε^¼ times the largest there.
_FLAT, _SMALL_DIAGONAL = 20, 1e-3
RESIDUAL_ROUNDING = 16  # times ε and the size of the response: residuals no larger mean an exact fit


class Sites(NamedTuple):
    """Each row's log-likelihood, as the quadratic (ν η - τ η² / 2) / φ. Here η leaves out the offset."""

    tau: Float[Array, "tiles length"]
    nu: Float[Array, "tiles length"]
    third: Float[Array, "tiles length"] | None = None  # t of `lmm.pairs`, for η over √φ


class Marginals(NamedTuple):
    """The posterior of each row's η, without the offset, given the sites."""

    mean: Float[Array, "tiles length"]
    variance: Float[Array, "tiles length"]
    third: Float[Array, "tiles length"] | None = None  # k of `lmm.pairs`, if the sites have a cubic term


def heeded(values: Array, share: Any) -> Array:
    """A `share` of what the pairs give. With none, it need not be finite."""
    return values if share is None else jnp.where(share > 0, share.astype(values.dtype) * values, 0)


def with_pairs(plain: Marginals, change: Array, third: Array, share: Any) -> Marginals:
    """Far from a solution their first order may not hold, so a variance is halved or doubled at most."""
    variance = plain.variance + jnp.clip(heeded(change, share), -plain.variance / 2, plain.variance)
    return Marginals(plain.mean, materialized(variance), materialized(heeded(third, share)))


class RowWork(eqx.Module):
    """What a method does to a shard's rows before and after a solve. A solver may do it while it has them at hand.

    `local` is the shard's part of the method's own values. Here those are the sites, and the marginals are kept.
    """

    is_skewed: bool = eqx.field(static=True, default=False, kw_only=True)  # whether its sites have their cubic terms

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        own = local[0] if self.is_skewed else local[0]._replace(third=None)
        return jax.tree.map(lambda part: part if part.dtype == rows.y.dtype else part.astype(rows.y.dtype), own)

    def linear_model(self, rows: Rows, model: Any, *local: Any) -> tuple[Rows, Sites]:
        """For a solver to hold."""
        return rows, self.sites(rows, model, *local)

    def update(self, rows: Rows, sites: Sites, marginals: Marginals, model: Any, *local: Any) -> tuple[Any, Any]:
        """As a shard function: what the shard keeps, and its sums."""
        return marginals, None

    def moved(self, kept: Any) -> Sites | None:
        """The sites that the update has left, if it moves them."""
        return None


class ExactSites(RowWork):
    """A linear model's sites are its likelihood: τ = w and ν = w y."""

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        return _own_likelihood(rows)


@compilation.jit_heavy
def _own_likelihood(rows: Rows) -> Sites:
    return Sites(rows.weights, rows.weights * rows.y)


class MomentSums(NamedTuple):
    """With V the marginal covariance of the rows over φ, and E_k its derivative by covariance parameter k.

    The parameters are in some `Coordinates`: by default, those at the covariance where the sums were taken.
    """

    total: Float[Array, "width+1 width+1"]  # products in V⁻¹ of the columns and, last, the working response
    logdet: Array  # log det V, less the rows' own part
    square: Float[Array, " k"]  # r' V⁻¹ E_k V⁻¹ r for the residual r: the paper's Â
    restriction: Float[Array, " k"]  # the same, summed over the columns that REML adds
    trace: Float[Array, " k"]  # tr(V⁻¹ E_k)
    information: Float[Array, "k k"]  # tr(V⁻¹ E_k V⁻¹ E_l): the paper's Ω₂

    def profiled(self, nobs: Array, traits: Traits) -> Array:
        """The `information` that is left if the dispersion is unknown."""
        if not traits.estimates_dispersion:
            return self.information
        return self.information - jnp.outer(self.trace, self.trace) / nobs


class FixedFit(NamedTuple):
    fixed: Float[Array, " p"]  # β
    omega: Float[Array, "p p"]  # Ω, with any ridge
    root: Float[Array, "p p"]  # root·root' = Ω⁻¹
    logdet: Array  # of Ω


class At(eqx.Module):
    """Where a solve is made."""

    cov: Float[Array, " k"]
    coordinates: Coordinates  # of its sums
    fixed: Float[Array, " p"] | None = None
    ridge: Any = None  # With one, β is found by generalised least squares. Any `fixed` is then the last such.
    restricted: bool = eqx.field(static=True, default=False)  # whether to find REML's `restriction`
    # For an iterative solver:
    tolerance: Any = None  # in standard errors
    warm: Array | None = None  # where it starts
    # For sites with cubic terms:
    share: Any = None  # of `lmm.pairs`' C that counts; None stands for 1

    @classmethod
    def given(cls, point: Parameters, model: LinearModel) -> "At":
        return cls(point.cov, coordinates_at(point.cov, model.linear), point.fixed)


class Solved(NamedTuple):
    sums: MomentSums
    fit: FixedFit | None  # with a `ridge`
    gram: Array | None  # the products in τ of the columns and, last, the working response ν / τ
    warm: Array | None  # for the next solve
    local: Local  # from the `update` of the work on the rows,
    rows: Any  # with its sums;
    prior: tuple[Array, Array] | None  # and u'Σ⁻¹u and log det V, where the marginals were found
    pairs: Float[Array, " k"] | None = None  # what the sites' cubic terms take from `sums.trace`, likewise


class Outcome(NamedTuple):
    """In working coordinates."""

    fixed: Float[Array, " p"]
    fixed_cov: Float[Array, "p p"]
    cov: Float[Array, " k"]  # at unit dispersion
    cov_cov: Float[Array, "k k"]  # of the dispersion times `cov`
    dispersion: Array
    theta: Float[Array, " t"]
    loglik: Array | None
    status: Array
    steps: Any
    approximation_error: Array | None = None  # in standard errors, if the method can tell
    probe_error: Array | None = None  # the part of that which is due to the iterative solver's probes
    loglik_error: Array | None = None  # the standard deviation that they give `loglik`
    ranef_error: Array | None = None  # the relative noise that they give the effects' standard errors
    joint_cov: Float[Array, "p+t p+t"] | None = None  # of β and any θ
    expected_cov: Float[Array, "p p"] | None = None  # `fixed_cov` before any correction, which is finite if that is


@stable_pickle
class Effects(NamedTuple):
    """Of one level's groups, in the user's coordinates. All but the first two serve prediction intervals."""

    mean: Float[Array, "m q"]
    var: Float[Array, "m q q"]
    # The effects of the group and its ancestors, summed on the stored columns that are random:
    path_var: Float[Array, "m r r"] | None = None  # their covariance, if there are ancestors
    path_slope: Float[Array, "m r p"] | None = None  # their mean's derivative by the fixed effects
    # With crossed factors a path is the group alone, on its own columns. Groups g and h of two factors covary by:
    loadings: Float[Array, "m q modes"] | None = None  # loadings[g]·loadings[h]'


LevelEffects = list[tuple[Array, Effects]]  # for each level, the codes of a shard's groups and their posteriors


class Fitted(NamedTuple):
    """What a method returns: its estimates, and the way to the random effects at them."""

    outcome: Outcome
    # Given `paths`: each shard's `LevelEffects`, and the effects of the factors whose groups span shards.
    effects: Callable[[Outcome, Static], tuple[Local, list[Effects]]]
    means: Any = None  # the method's own random effects, as (shards, slots, q), if not the posterior means


class Solver(eqx.Module):
    engine: Engine
    rows: Local  # the shards, perhaps whitened
    model: Any  # a `WorkingModel`; for whitened rows and a given β, a `LinearModel` will do

    takes_single: ClassVar[bool] = False  # whether its rows may be in a lower precision than the model

    @abc.abstractmethod
    def solve(self, at: At, work: RowWork | None = None, local: Sequence[Local] = ()) -> Solved:
        """Under the sites that `work` gives, or else those that it is `holding`.

        If the work has `moved` the sites, the sums may be under the new ones. With no ridge, their `total` may be None.
        """

    @abc.abstractmethod
    def holding(self, work: RowWork, local: Sequence[Local] = ()) -> "Solver":
        """With sites that stay as they are, summed as far as it can without the parameters."""

    @abc.abstractmethod
    def fitted(self, outcome: Outcome, at: At) -> Fitted:
        """Under the sites that it is `holding`. It adds to the outcome what its solves have left out."""

    @abc.abstractmethod
    def in_parts(self, function: Callable[..., Any], local: Sequence[Local], *shared: Any) -> Any:
        """The sum of `function(solver, *local, *shared)` over parts of the data that are independent given β."""

    def cold(self) -> Array | None:
        """`warm`, for the first solve."""
        return None

    def left_out(self, at: At) -> Any:
        """Terms of log det V that `solve` omits, under the sites that it is `holding`."""
        return np.zeros(0, self.model.dtype)

    @property
    def is_probed(self) -> bool:
        """Whether its variances have random error, and a solve gives only the derivative of log det V."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether each solve takes several rounds over many rows."""
        return False

    @property
    def cheaper(self) -> "Solver | None":
        """A rougher one, that can go most of the way."""
        return None


def normal_equations(total: Array, model: LinearModel) -> tuple[Array, Array]:
    """Ω = X' V⁻¹ X, and X' V⁻¹ y."""
    projected = dot(model.basis.fixed.T, total[:-1])
    return filled(dot(projected[:, :-1], model.basis.fixed), model.used.fixed), projected[:, -1]


def solve_fixed(total: Array, model: LinearModel, ridge: Any = 0) -> FixedFit:
    """Generalised least squares: β = (Ω + ridge·I)⁻¹ X' V⁻¹ y."""
    omega, right = normal_equations(total, model)
    omega = with_ridge(omega, ridge)
    root = inverse_root(omega)
    logdet = -2 * jnp.sum(masked(jnp.log(diagonal(root)), model.used.fixed))
    return FixedFit(dot(dot(root, right), root), omega, root.T, logdet)


def residuals(fixed: Array, others: Array | None, model: LinearModel) -> Array:
    """Combinations of the columns and the response: y - Xβ, then X times each column of `others`."""
    first = jnp.concatenate([-dot(model.basis.fixed, fixed), jnp.ones(1, fixed.dtype)])[:, None]
    if others is None:
        return first
    return jnp.concatenate([first, jnp.pad(dot(model.basis.fixed, others), ((0, 1), (0, 0)))], axis=1)


def residual_square(total: Array, fixed: Array, model: LinearModel) -> Array:
    """r' V⁻¹ r for r = y - Xβ."""
    combination = residuals(fixed, None, model)[:, 0]
    return dot(combination, dot(total, combination))


def is_unidentified(information: Array, scale: Array | None = None) -> Array:
    """Whether some direction of the covariance parameters has no information beyond rounding."""
    scale = diagonal(information) if scale is None else scale
    eps = epsilon(scale)
    return is_degenerate(information, scale + _SMALL_DIAGONAL * jnp.max(scale) * eps**0.25, _FLAT * eps**0.75)


@compilation.jit_light
def fixed_at(total: Array | None, at: At, model: LinearModel) -> tuple[FixedFit | None, Array]:
    """The estimate of β, unless that is given; and the `residuals` whose scores the sums need."""
    if at.ridge is None:
        assert at.fixed is not None
        return None, residuals(at.fixed, None, model)
    assert total is not None
    fit = solve_fixed(total, model, at.ridge)
    return fit, residuals(fit.fixed, fit.root if at.restricted else None, model)


@compilation.jit_light
def prior_square(cov: Array, sums: MomentSums, coordinates: Coordinates) -> Array:
    """u'Σ⁻¹u = a'Σ a, at the posterior means."""
    return dot(dot(coordinates.into, cov), sums.square)


def covariance_of_parameters(
    sums: MomentSums, coordinates: Coordinates, cov: Array, dispersion: Array, nobs: Array, traits: Traits
) -> Array:
    """The inverse expected information for the covariance parameters on the scale of the data."""
    scale = jax.lax.rsqrt(jax.lax.stop_gradient(diagonal(sums.information)) + jnp.finfo(cov.dtype).tiny ** 0.25)
    unit, _ = definite_inverse(sums.profiled(nobs, traits) * scale[None] * scale[:, None])
    out = coordinates.out - jnp.outer(cov, sums.trace) / nobs if traits.estimates_dispersion else coordinates.out
    found = dot(out * scale[None], dot(unit, out.T * scale[:, None]))
    return 2 * dispersion**2 * (found + jnp.outer(cov, cov) / nobs if traits.estimates_dispersion else found)
