"""The result of a fit from arrays."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mhglm.data.arguments import as_array, as_codes, by_level, column_of, random_sources
from mhglm.data.predictors import MAIN_KEY, joined
from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.likelihood import Likelihood
from mhglm.families.links import FOR_PARAMETERS
from mhglm.families.ordinal import Ordinal
from mhglm.families.parameters import Named, by_field
from mhglm.families.predictors import MAIN, Distribution, Predictors, is_composite, mean_function
from mhglm.linalg.dense import dot, einsum, epsilon, with_ridge
from mhglm.linalg.factorizations import cholesky
from mhglm.methods.base import Method
from mhglm.methods.printing import describe
from mhglm.methods.rules import normal_rule
from mhglm.pickling import stable_pickle
from mhglm.runtime.devices import where_the_data_are
from mhglm.runtime.hoisting import Identical
from mhglm.runtime.segments import take
from mhglm.runtime.tracing import PublicModule, is_traced

_ROUNDING = 16  # times ε of each variance, so that perfectly correlated predictors have a factor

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
        dispersion: the residual variance if Gaussian; 1 for a family without a dispersion; None if it has a predictor.
        shape: that of the negative binomial, or the beta's precision; None for other families.
        thresholds, zero_probability: those of an ordinal and of a zero-inflated family; None for others.
        joint_cov: from `Refined`, the covariance of the fixed effects and then the family's estimated `thresholds`,
            `zero_probability` and `shape`, in that order; None if it has none of them. With predictors, censoring, a
            `Likelihood`, or the t, beta-binomial, Tweedie or a hurdle, they are all of its estimated `parameters`.
        unbounded: for those models, whether the likelihood has no finite maximum in each entry of that. Else None.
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
        others: the `parameters` that have no field of their own, by name; or None.
        predictors, mean: which predictor each column belongs to, and a nonlinear mean; None for an ordinary model.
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
    dispersion: Any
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
    others: dict[str, Array] | None = None  # the `parameters` that have no field
    unbounded: Bool[Array, " p+t"] | None = None  # Only a composite's fit has it.
    predictors: Predictors | None = eqx.field(static=True, default=None)
    mean: Identical | None = eqx.field(static=True, default=None)  # the user's function

    @property
    def parameters(self) -> dict[str, Any]:
        """The family's own, by name: those that were estimated or held, but none that has a predictor."""
        named = Named.of(self)._asdict() | {"dispersion": self.dispersion if self.family.has_dispersion else None}
        found = {name: value for name, value in named.items() if value is not None} | (self.others or {})
        return {name: found[name] for name in (*self.family._parameters, *found) if name in found}

    @property
    def coefficients(self) -> dict[str, Any]:
        """`fixed` by predictor, with "eta" for the linear one."""
        owners = np.array(self.predictors.fixed if self.predictors else [MAIN] * self.fixed.shape[-1], str)
        names = self.predictors.names if self.predictors else [MAIN]
        return {name or MAIN_KEY: self.fixed[..., np.flatnonzero(owners == name)] for name in names}

    @property
    def _is_composite(self) -> bool:
        return is_composite(self.family, self.predictors)

    @property
    def _is_linear(self) -> bool:
        """Whether it is a linear mixed model."""
        return self.family.is_linear and self.predictors is None

    @property
    def _hides_intercept(self) -> bool:
        """Whether it is an ordinal model that is fitted with an intercept."""
        return self.thresholds is not None and self.predictors is None

    @property
    def _parameter_entries(self) -> list[tuple[str, tuple[str, int]]]:
        """A label, a parameter and its entry for each place of `joint_cov` after the fixed effects."""
        names = self.family.own_parameters.names
        if self._is_composite:
            names = [name for name in self.family._free_parameters if name in self.parameters]
        shapes = {name: np.shape(self.parameters[name])[self.fixed.ndim - 1 :] for name in names}
        return [
            (name + f"[{', '.join(map(str, index))}]" * bool(shape), (name, k))
            for name, shape in shapes.items()
            for k, index in enumerate(np.ndindex(shape))
        ]

    def __repr__(self) -> str:
        return describe(self)

    @where_the_data_are
    def predict(
        self,
        x: Any,
        z: Any,
        groups: Any,
        *,
        offset: Any = None,
        kind: str = "response",
        columns: Any = None,
        integrate: bool = False,
    ) -> Array:
        """The mean of each row, or with `kind="link"` its linear predictor.

        Args:
            x, z, groups, offset, columns: as for `group`. The code -1 is a new group, whose random effects are zero.
            kind: "response" or "link"; or the name of another predictor, for its value on its own scale. For an
                ordinal family the first is the expected score, and "probabilities" gives those of the categories.
            integrate: whether to average over the group's posterior, taken as normal, or over a new group's prior.
                Otherwise the effects' mean is plugged in. It needs one grouping factor.

        Returns:
            (n,) values, or (n, categories) probabilities.

        Raises:
            InputError: if the shapes or the codes do not match the fit, or the estimate is a batch of fits.
        """
        check_kind(kind, self.family, self.predictors)
        inputs, loadings = inputs_of(self, x, z, groups, offset, columns)
        if not integrate:
            return predicted(self, inputs, kind)
        nodes, weights = at_nodes(self, inputs, covariance_of_links(self, loadings))
        return einsum("kn,kn...->n...", weights, predicted(self, nodes, kind))


class Inputs(NamedTuple):
    """All that decides the distribution of each row's response. Its arrays broadcast together."""

    links: dict[str, Any]  # each predictor
    columns: Mapping[str, Any]  # of a nonlinear mean
    offset: Any = 0  # of η


class Loadings(NamedTuple):
    """How one factor's effects reach the rows."""

    z: dict[str, Float[Array, "n q"]]  # for each predictor that has any
    codes: Int[Array, " n"]  # A new group's is the number of groups.


def inputs_of(
    estimate: Estimate, x: Any, z: Any, groups: Any, offset: Any, columns: Any
) -> tuple[Inputs, list[Loadings]]:
    """At the effects' means, from the arguments of `predict`."""
    fixed, predictors, effects = estimate.fixed, estimate.predictors, jax.tree.leaves(estimate.random)
    if fixed.ndim != 1:
        raise InputError("This estimate is a batch of fits. Predict from it under jax.vmap.")
    levels = len(effects) if isinstance(estimate.random, tuple) else None
    groups = by_level(groups, "groups", levels) if levels else [groups]
    if predictors is None or predictors.names == (MAIN,):
        x, z, columns = as_array(x, "x", 2), by_level(z, "z", levels) if levels else [z], {}
        predictors = Predictors.of_one(len(fixed), tuple(own.shape[1] for own in effects))
    else:
        x = {name: x[name] for name in (*estimate.coefficients, *x) if name in x} if isinstance(x, Mapping) else x
        given, x, z, _, columns, _ = joined(x, z, columns, levels)
        if len({(own.fixed, own.random, frozenset(own.columns)) for own in (given, predictors)}) > 1:
            raise InputError("`x`, `z` and `columns` must have the predictors and the columns that the fit had.")
    if x.shape[1] != len(fixed):
        raise InputError(f"`x` has {x.shape[1]} columns, but the fit has {len(fixed)} fixed effects.")

    owners, rows = np.array(predictors.fixed, str), jnp.asarray(x, fixed.dtype)
    links, loadings = {name: dot(rows, jnp.where(owners == name, fixed, 0)) for name in predictors.names}, []
    for means, owners, sources, codes in zip(effects, predictors.random, z, groups, strict=True):
        loadings.append(own := _loadings(means, owners, random_sources(x, sources), as_codes(codes, len(x))))
        by_row = take(jnp.pad(means, ((0, 1), (0, 0))), own.codes)
        links |= {name: links[name] + jnp.sum(part * by_row, axis=1) for name, part in own.z.items()}
    offset = 0 if offset is None else jnp.asarray(as_array(offset, "offset", 1, len(x)), fixed.dtype)
    return Inputs(links, columns, offset), loadings


def _loadings(effects: Array, owners: tuple[str, ...], sources: list, codes: Any) -> Loadings:
    size, q = effects.shape
    if len(sources) != q:
        raise InputError(f"`z` has {len(sources)} columns, but the fit has {q} random effects a group.")
    if not is_traced(codes) and len(codes) and not -1 <= codes.min() <= codes.max() < size:
        raise InputError(f"`groups` has a code outside [0, {size}). Use -1 for a new group.")
    z = jnp.stack([jnp.asarray(column_of(source), effects.dtype) for source in sources], axis=1)
    codes = jnp.asarray(codes.astype(jnp.int32))
    by_predictor = {name: jnp.where(np.array([owners]) == name, z, 0) for name in owners}
    return Loadings(by_predictor, jnp.where((codes < 0) | (codes > size), size, codes))


def covariance_of_links(estimate: Estimate, loadings: list[Loadings]) -> tuple[list[str], Float[Array, "n k k"]]:
    """The predictors that have random effects, and their posterior covariance in each row."""
    if len(loadings) != 1:
        raise InputError("An `Estimate` integrates over one grouping factor. For several, use `Model.predict`.")
    ((z, codes),), (var, prior) = loadings, jax.tree.leaves((estimate.random_var, estimate.random_cov))
    columns = jnp.stack(list(z.values()), axis=1)
    return list(z), einsum("nka,nab,njb->nkj", columns, take(jnp.concatenate([var, prior[None]]), codes), columns)


def at_nodes(estimate: Estimate, inputs: Inputs, spread: tuple[list[str], Array]) -> tuple[Inputs, Array]:
    """The inputs and weights of a rule for normal predictors, as (nodes, n). It keeps to the link's range."""
    (names, cov), sign = spread, estimate.family.functions.sign
    points, weights = (own.astype(cov.dtype) for own in normal_rule(len(names)))
    variances = jnp.einsum("nkk->nk", cov)
    margins = jnp.maximum(_ROUNDING * epsilon(cov) * variances, np.finfo(cov.dtype).tiny ** 0.5)
    moves = einsum("nka,ma->kmn", jax.vmap(lambda *own: cholesky(with_ridge(*own)))(cov, margins), points)

    def moved(moves: Array) -> Inputs:
        links = {name: inputs.links[name][None] + move for name, move in zip(names, moves, strict=True)}
        offset = jnp.broadcast_to(inputs.offset, moves.shape[1:])
        others = {name: jnp.broadcast_to(own, offset.shape) for name, own in inputs.links.items()}
        return Inputs(others | links, inputs.columns, offset)

    is_inside = sign * distribution_at(estimate, moved(moves)).eta > 0 if sign else jnp.ones(moves.shape[1:], bool)
    weights = jnp.where(is_inside, weights[:, None], 0)
    return moved(jnp.where(is_inside[None], moves, 0)), weights / jnp.sum(weights, axis=0, keepdims=True)


def distribution_at(estimate: Estimate, inputs: Inputs) -> Distribution:
    links, columns, offset = jax.tree.map(partial(jnp.asarray, dtype=estimate.fixed.dtype), inputs)
    family, predictors = estimate.family, estimate.predictors
    if estimate.mean is None or predictors is None:
        eta = links[MAIN] + offset
    else:
        eta = (
            mean_function(estimate.mean.value, predictors, family, estimate.fixed.dtype)({**columns, **links}) + offset
        )
    if not estimate._is_composite:
        return Distribution(fitted_family(estimate), eta, estimate.dispersion)
    values = {name: jnp.asarray(own) for name, own in estimate.parameters.items() if name in family._free_parameters}
    return Distribution.of(family, eta, values, links)


def predicted(estimate: Estimate, inputs: Inputs, kind: str) -> Array:
    """As `check_kind` allows."""
    if kind not in ("response", "link", "probabilities"):
        known, value = estimate.family._parameters, jnp.asarray(inputs.links[kind])
        return FOR_PARAMETERS[known[kind].link].mean(value) if kind in known else value
    found: Any = distribution_at(estimate, inputs)
    return found.eta if kind == "link" else found.mean if kind == "response" else found.family.probabilities(found.eta)


def with_entries(estimate: Estimate, entries: np.ndarray) -> Estimate:
    """With these values for its first `parameter_entries`."""
    values = {name: np.array(own) for name, own in estimate.parameters.items()}
    for (_, (name, k)), value in zip(estimate._parameter_entries, entries, strict=False):
        values[name].flat[k] = value
    return replace(
        estimate, **{name: own for name, own in by_field(estimate.family, values).items() if own is not None}
    )


def parameters_alone(estimate: Estimate) -> Estimate:
    """All that a row's distribution depends on besides its `Inputs`, so that many fits share the programs for that."""
    kept = {
        name: getattr(estimate, name)
        for name in ("family", "predictors", "mean", "dispersion", "others", *Named._fields)
    }
    empty = dict.fromkeys(field.name for field in fields(Estimate))
    return Estimate(**empty | kept | {"fixed": np.zeros(0)})  # pyright: ignore[reportArgumentType]


def as_given(estimate: Estimate, family: Family, mean: Any) -> Estimate:
    """With the user's own functions, which a program knows only by their traces."""
    if not estimate._is_composite:
        return estimate
    family = family._without_values() if isinstance(family, Likelihood) else estimate.family
    return replace(estimate, family=family, mean=None if mean is None else Identical(mean))


def start_at(estimate: Estimate) -> dict[str, Any] | None:
    """For another fit of its model."""
    if not estimate._is_composite:
        return None
    free = {name: own for name, own in estimate.parameters.items() if name in estimate.family._free_parameters}
    return free | {name: own for name, own in estimate.coefficients.items() if name != MAIN_KEY and own.size}


def theta_of(estimate: Estimate) -> Any:
    return estimate.family.own_parameters.from_named(Named.of(estimate), estimate.fixed.dtype)


def fitted_family(estimate: Estimate) -> Family:
    """At the estimate's parameters, if none has a predictor."""
    if estimate.family._is_density:
        names = estimate.family._free_parameters.keys() - {"dispersion"}
        return estimate.family._given({name: estimate.parameters[name] for name in names})
    return estimate.family.with_parameters(theta_of(estimate))


def check_kind(kind: str, family: Family | None = None, predictors: Predictors | None = None) -> None:
    """Only a call that passes its family can give probabilities."""
    others = ["probabilities"] * isinstance(family, Ordinal) + list(
        filter(None, predictors.names if predictors else ())
    )
    if kind not in ("response", "link", *others):
        raise InputError(
            f'`kind` is {kind!r}. Use "response" or "link"' + "".join(f', or "{own}"' for own in others) + "."
        )
