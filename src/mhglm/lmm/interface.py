"""What the methods ask of a solver of the linear mixed model. Only a solver knows how the factors are related.

All is at unit dispersion, for one shard. `fixed` is β and `cov` is σ, in working coordinates.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Array, Float

from mhglm.data.tiles import Rows
from mhglm.lmm.model import LinearModel
from mhglm.lmm.results import Effects, Outcome
from mhglm.lmm.sums import MomentSums
from mhglm.runtime.tracing import Static


class Sites(NamedTuple):
    """Each row's log-likelihood, as the quadratic (ν η - τ η² / 2) / φ. Here η leaves out the offset."""

    tau: Float[Array, "tiles length"]
    nu: Float[Array, "tiles length"]


class Information(Protocol):
    """The sites, summed as far as the solver can without the parameters. The rest of it is the solver's own."""

    @property
    def total(self) -> Float[Array, "width+1 width+1"]:
        """The products in τ of the columns and, last, the working response ν / τ."""
        ...


class RowPosterior(NamedTuple):
    """Of each row's η given the sites, with the random effects' two terms of the log-likelihood."""

    mean: Float[Array, "tiles length"]
    variance: Float[Array, "tiles length"]
    prior_square: Array  # u' Σ⁻¹ u at the posterior mean
    logdet: Array  # as in `MomentSums`


class Changes(NamedTuple):
    """First-order changes: of each row's posterior, and of the score for the plain covariance parameters."""

    mean: Float[Array, "tiles length"]
    variance: Float[Array, "tiles length"]
    score: Float[Array, " k"]


# From changes of τ, of the site's slope ν - τ·mean, of x'β and of σ.
Linearization = Callable[[Array, Array, Array, Array], Changes]


class Solver(eqx.Module):
    model: LinearModel

    @abc.abstractmethod
    def information(self, rows: Rows, sites: Sites, with_square: Static, /) -> Information:
        """Only a dispersion needs the working response's own square. Without it, that entry of `total` is 0."""

    @abc.abstractmethod
    def moment_sums(self, information: Any, fixed: Array, cov: Array, fixed_root: Array | None = None) -> MomentSums:
        """`restriction` is summed over the columns of X·`fixed_root`."""

    @abc.abstractmethod
    def moment_sums_and_means(self, information: Any, rows: Rows, fixed: Array, cov: Array) -> tuple[MomentSums, Array]:
        """With the posterior mean of η for `rows`, which need only be in the same groups as the information."""

    @abc.abstractmethod
    def posterior(self, rows: Rows, sites: Sites, fixed: Array, cov: Array, /) -> RowPosterior: ...

    @abc.abstractmethod
    def linearize(self, rows: Rows, sites: Sites, fixed: Array, cov: Array, mean: Array) -> Linearization:
        """How the rows' posterior, which has this mean, responds to a change."""

    @abc.abstractmethod
    def marginal_products(self, rows: Rows, tau: Array, cov: Array) -> Float[Array, "columns columns"]:
        """F' V⁻¹ F for the rows' columns F, which may go on past the model's."""

    @abc.abstractmethod
    def between_groups(self, information: Any, cov: Array) -> Float[Array, "width+1 width+1"]:
        """F' T Z Σ Z' T F for the columns F and T = diag τ: what the effects add to the covariance of F' T y."""

    @abc.abstractmethod
    def effects(self, information: Any, outcome: Outcome, paths: Static, /) -> list[tuple[Array, Effects]]:
        """For each factor, the codes of the shard's groups and their posteriors."""
