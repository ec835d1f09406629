"""The result of a fit from arrays."""

import collections
import textwrap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mhglm.data.arguments import as_array, as_codes, by_level, column_of, random_sources
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.ordinal import Ordinal
from mhglm.families.parameters import Named
from mhglm.linalg.dense import dot
from mhglm.methods.base import Method
from mhglm.pickling import stable_pickle
from mhglm.runtime.devices import where_the_data_are
from mhglm.runtime.segments import take
from mhglm.runtime.tracing import PublicModule, is_traced

ByLevel = Any  # an array; for several factors, a tuple of arrays in the order that they were given


@stable_pickle
class Estimate(PublicModule):
    """A fit from arrays, as `estimate`, `condition`, `combine` and `bootstrap` return it.

    It is an immutable Equinox module, so it passes through `jit`, `vmap` and `grad`. With p fixed columns, and m
    groups of q random ones:

    Attributes:
        fixed, fixed_cov: the (p,) fixed effects and their (p, p) covariance.
        fixed_se, fixed_df: the (p,) standard errors and Satterthwaite's degrees of freedom of the t tests that
            `Model.tidy` would make. For a Gaussian family those hold their level only under REML. With over 1,000
            groups in every factor, `fixed_df` is just the least such number. Derivatives hold it, and the
            ratio of `fixed_se` to `fixed_cov`'s errors. Both are None unless they come from `estimate` with `Refined`.
        random_cov: the (q, q) covariance of the random effects.
        random_cov_cov: the (q, q, q, q) sampling covariance of `random_cov`'s entries.
        dispersion: the residual variance if Gaussian; 1 for a family without a dispersion.
        shape: that of the negative binomial, or the beta's precision; None for other families.
        thresholds, zero_probability: those of an ordinal and of a zero-inflated family; None for others.
        joint_cov: from `Refined`, the covariance of the fixed effects and then the family's estimated `thresholds`,
            `zero_probability` and `shape`, in that order; None if it has none of them.
        random, random_var: the (m, q) empirical Bayes means and their (m, q, q) covariances.
        loglik: the marginal log-likelihood, restricted under REML; None where there is no likelihood.
        status: a `Status` value. Above `Status.REGULARIZED`, the numbers mean nothing.
        singular: whether `random_cov` lies on the boundary.
        nobs: the number of rows of positive weight.
        steps: the number of iterations.
        approximation_error: about how far the estimates may be from the exact maximum of the likelihood, in standard
            errors; 0 if the fit is exact. It is None unless the method is `Refined` and the family has a likelihood.
        probe_error, loglik_error: None unless crossed factors took the iterative solver. Then the noise that its probes
            add: to the covariances in standard errors, which `approximation_error` includes; and to `loglik`.
        ranef_error: likewise, their relative noise in the standard errors that `random_var` gives.
        bias: how far moment estimates are from the maximum of the likelihood, in standard errors. Only `fit` finds it.
        family, method, blocks, crossed: how it was fitted; `blocks` are the sizes of the covariance's free blocks.

    For several factors, `random_cov`, `random_cov_cov`, `random` and `random_var` are tuples.

    Examples:
        >>> x = np.column_stack([np.ones(180), sleepstudy["Days"]])
        >>> subjects, _ = sleepstudy["Subject"].factorize()
        >>> fit = mhglm.estimate(mhglm.group(x, (0, 1), sleepstudy["Reaction"], subjects, num_groups=18))
        >>> np.sqrt(np.diag(fit.random_cov)).round(1).tolist(), fit.random.shape
        ([23.8, 5.7], (18, 2))
    """

    fixed: Float[Array, " p"]
    fixed_cov: Float[Array, "p p"]
    random_cov: ByLevel
    random_cov_cov: ByLevel
    dispersion: Float[Array, ""]
    shape: Float[Array, ""] | None
    random: ByLevel
    random_var: ByLevel
    loglik: Float[Array, ""] | None
    status: Int[Array, ""]
    singular: Bool[Array, ""]
    nobs: Int[Array, ""]
    steps: Int[Array, ""]
    family: Family = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    blocks: tuple[int, ...] = eqx.field(static=True)
    approximation_error: Float[Array, ""] | None = None
    probe_error: Float[Array, ""] | None = None
    loglik_error: Float[Array, ""] | None = None
    crossed: bool = eqx.field(static=True, default=False)
    thresholds: Float[Array, " categories-1"] | None = None
    zero_probability: Float[Array, ""] | None = None
    joint_cov: Float[Array, "p+t p+t"] | None = None
    fixed_se: Float[Array, " p"] | None = None
    fixed_df: Float[Array, " p"] | None = None
    ranef_error: Float[Array, ""] | None = None
    bias: Float[Array, ""] | None = None

    def __repr__(self) -> str:
        return describe(self)

    @where_the_data_are
    def predict(self, x: Any, z: Any, groups: Any, *, offset: Any = None, kind: str = "response") -> Array:
        """The mean of each row, or with `kind="link"` its linear predictor.

        Args:
            x, z, groups, offset: as for `group`. The code -1 is a new group, whose random effects are zero.
            kind: "response" or "link". For an ordinal family the first is the expected score, and "probabilities"
                gives those of the categories.

        Returns:
            (n,) values, or (n, categories) probabilities.

        Raises:
            InputError: if the shapes or the codes do not match the fit, or the estimate is a batch of fits.
        """
        check_kind(kind, self.family)
        if self.fixed.ndim != 1:
            raise InputError("This estimate is a batch of fits. Predict from it under jax.vmap.")
        x = as_array(x, "x", 2)
        if x.shape[1] != len(self.fixed):
            raise InputError(f"`x` has {x.shape[1]} columns, but the fit has {len(self.fixed)} fixed effects.")
        eta = dot(jnp.asarray(x, self.fixed.dtype), self.fixed)
        if offset is not None:
            eta += jnp.asarray(as_array(offset, "offset", 1, len(x)), eta.dtype)
        if isinstance(self.random, tuple):
            levels = len(self.random)
            parts = zip(self.random, by_level(z, "z", levels), by_level(groups, "groups", levels), strict=True)
        else:
            parts = [(self.random, z, groups)]
        for effects, columns, codes in parts:
            eta += _random_part(effects, random_sources(x, columns), as_codes(codes, len(x)))
        if kind == "link":
            return eta
        family: Any = fitted_family(self)
        return family.probabilities(eta) if kind == "probabilities" else family.expected_response(eta)


def theta_of(estimate: Estimate) -> Any:
    return estimate.family.own_parameters.from_named(Named.of(estimate), estimate.fixed.dtype)


def fitted_family(estimate: Estimate) -> Family:
    """At the estimate's θ."""
    return estimate.family.with_parameters(theta_of(estimate))


def check_kind(kind: str, family: Family | None = None) -> None:
    """Only a call that passes its family can give probabilities."""
    has_categories = isinstance(family, Ordinal)
    if kind not in ("response", "link", *["probabilities"] * has_categories):
        raise InputError(
            f'`kind` is {kind!r}. Use "response" or "link"' + (', or "probabilities".' if has_categories else ".")
        )


def _random_part(effects: Array, sources: list, codes: Any) -> Array:
    size, q = effects.shape
    if len(sources) != q:
        raise InputError(f"`z` has {len(sources)} columns, but the fit has {q} random effects a group.")
    if not is_traced(codes) and len(codes) and not -1 <= codes.min() <= codes.max() < size:
        raise InputError(f"`groups` has a code outside [0, {size}). Use -1 for a new group.")
    z = jnp.stack([jnp.asarray(column_of(source), effects.dtype) for source in sources], axis=1)
    codes = jnp.asarray(codes.astype(jnp.int32))
    with_new = jnp.pad(effects, ((0, 1), (0, 0)))
    return jnp.sum(z * take(with_new, jnp.where((codes < 0) | (codes > size), size, codes)), axis=1)


# An `Estimate` in a few lines of text.

_WIDTH, _LABEL_WIDTH, _MOST_VALUES = 100, 12, 8


def describe(estimate: Any) -> str:
    """JAX may put tracers, shapes or anything else in the fields' places. Those have no values to show."""
    heading = f"Estimate: {estimate.family.name} ({estimate.family.link}), {estimate.method.name}"
    leaves = jax.tree.leaves(estimate)
    if is_traced(leaves) or not all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves):
        return f"{heading}; its values are not known here"
    try:
        lines = _of_one_fit(estimate) if np.ndim(estimate.status) == 0 else _of_a_batch(estimate)
    except (TypeError, ValueError, AttributeError, IndexError):  # such as a gradient, or a selection of its fields
        return f"{heading}; its fields are not those of a fit"
    indent = " " * (_LABEL_WIDTH + 2)
    return "\n".join(
        [heading, *(textwrap.fill(f"  {k:<{_LABEL_WIDTH}}{v}", _WIDTH, subsequent_indent=indent) for k, v in lines)]
    )


def _in_words(status: Status) -> str:
    return "OK" if status == Status.OK else status.name.lower().replace("_", " ")


def _values(values: Any) -> str:
    shown = [f"{value:.4g}" for value in np.ravel(values)[:_MOST_VALUES]]
    return "  ".join(shown) + f"  and {np.size(values) - len(shown)} more" * (np.size(values) > len(shown)) or "none"


def _of_one_fit(estimate: Any) -> list[tuple[str, str]]:
    status, covs = Status(int(estimate.status)), jax.tree.leaves(estimate.random_cov)
    lines = [("status", f"{_in_words(status)}. {status.message}")]
    if status > Status.REGULARIZED:  # The numbers mean nothing.
        return lines
    groups = " and ".join(f"{len(effects):,}" for effects in jax.tree.leaves(estimate.random))
    lines += [
        ("rows", f"{int(estimate.nobs):,}" + f" in {groups} groups" * bool(groups)),
        ("fixed", _values(estimate.fixed)),
    ]
    if np.any(estimate.fixed_cov):
        lines.append(("std. error", _values(np.sqrt(np.abs(np.diag(estimate.fixed_cov))))))
    deviations = "; ".join(_values(np.sqrt(np.abs(np.diag(cov)))) for cov in covs)
    lines.append(("random s.d.", deviations + " (singular)" * bool(estimate.singular)))
    others = {"dispersion": estimate.dispersion if estimate.family.has_dispersion else None, "shape": estimate.shape}
    others |= {"thresholds": estimate.thresholds, "extra zeros": estimate.zero_probability}
    lines += [(name, _values(value)) for name, value in others.items() if value is not None]
    if estimate.loglik is not None:
        error = float(estimate.approximation_error or 0)
        lines.append(("loglik", f"{float(estimate.loglik):.2f}" + f" (approximation_error {error:.2g})" * (error > 0)))
    return lines


def _of_a_batch(estimate: Any) -> list[tuple[str, str]]:
    counts = collections.Counter(map(Status, np.ravel(estimate.status).tolist()))
    return [
        ("batch", " x ".join(f"{size:,}" for size in np.shape(estimate.status)) + " fits"),
        ("status", ", ".join(f"{counts[status]:,} {_in_words(status)}" for status in sorted(counts))),
        ("fixed", f"shape {np.shape(estimate.fixed)}"),
    ]
