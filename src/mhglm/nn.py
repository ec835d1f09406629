"""A hierarchical model as the last layer of an Equinox network."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mhglm.arrays.conditioning import condition, conditional_method
from mhglm.data.arguments import column_of, is_count, is_selection, random_sources
from mhglm.data.structure import Structure
from mhglm.data.tensors import as_tensor, flat_columns, group_padded, read_mask
from mhglm.data.tiles import Grouped, check_grouped
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.composite import on_links
from mhglm.families.likelihood import Likelihood
from mhglm.families.links import FOR_PARAMETERS, LINKS
from mhglm.families.names import as_family
from mhglm.families.ordinal import Ordinal
from mhglm.families.predictors import MAIN
from mhglm.linalg.dense import dot, epsilon
from mhglm.linalg.factorizations import cholesky
from mhglm.methods.base import Method
from mhglm.methods.estimate import Estimate, at_nodes, check_kind, covariance_of_links, distribution_at, inputs_of
from mhglm.methods.refined import refined_like
from mhglm.pickling import stable_pickle
from mhglm.runtime.tracing import is_traced

__all__ = ["HierarchicalHead"]

# A zero column of the root has no gradient, so a singular fit starts this many standard errors off the boundary.
_OFF_THE_BOUNDARY = 1e-9
_ROUNDING = 8  # times q ε of each variance, so that the factorisation cannot fail
_WITH_A_FIELD = "dispersion", "shape", "zero_probability", "thresholds"


@stable_pickle
class HierarchicalHead(eqx.Module):
    """A layer with coefficients of its own for every group, which are integrated out and never stored.

    It holds only the population's parameters, all unconstrained, so it serves groups that it never saw.

    Args:
        num_fixed, num_random: p and q, the numbers of columns of `x` and of `z`.
        family, covariance: as for `estimate`.
        method: as for `condition`.
        dtype: of the parameters; by default JAX's own float.

    Attributes:
        fixed: β, which starts at zero.
        cov_root: a (q, q) matrix whose lower triangle L, within the `blocks`, gives Σ = L L'. Σ starts at I / q.
        log_dispersion, log_shape: they start at zero, and are None unless the family leaves them free.
        free_thresholds: of an ordinal family, which must name its categories: the first threshold, and the logs of the
            gaps between them. They start 1 apart, around zero.
        logit_zero_probability: of a zero-inflated or hurdle family; it starts at zero.
        free_parameters: the family's others by name, each on its link, such as a `Likelihood`'s; or None.

    Raises:
        InputError: for a bad argument.

    Examples:
        >>> x = np.column_stack([np.ones(180), sleepstudy["Days"]]).reshape(18, 10, 2)
        >>> y = sleepstudy["Reaction"].to_numpy().reshape(18, 10)
        >>> data = mhglm.group_padded(x, x, y)
        >>> head = mhglm.nn.HierarchicalHead.from_estimate(mhglm.estimate(data))
        >>> round(float(head.negative_loglik(data)), 1)
        876.0
        >>> first_days = mhglm.group_padded(x[:, :5], x[:, :5], y[:, :5])
        >>> head.predict(x[:, 5:], x[:, 5:], first_days).shape
        (18, 5)
    """

    fixed: Float[Array, " p"]
    cov_root: Float[Array, "q q"]
    log_dispersion: Float[Array, ""] | None
    log_shape: Float[Array, ""] | None
    free_thresholds: Float[Array, " categories-1"] | None
    logit_zero_probability: Float[Array, ""] | None
    family: Family = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    blocks: tuple[int, ...] = eqx.field(static=True)
    free_parameters: dict[str, Array] | None = None

    def __init__(
        self,
        num_fixed: int,
        num_random: int,
        family: str | Family = "gaussian",
        *,
        covariance: Any = "full",
        method: str | Method = "refined",
        dtype: Any = None,
    ) -> None:
        if not (is_count(num_fixed, 0) and is_count(num_random)):
            raise InputError(
                f"`num_fixed` is {num_fixed!r} and `num_random` is {num_random!r}. Use the numbers of columns of `x` "
                "and of `z`, which needs at least one."
            )
        self.family, self.method = as_family(family), conditional_method(method)
        self.blocks = Structure((), (tuple(range(num_random)),)).with_covariance(covariance).blocks
        zero = jnp.zeros((), dtype)
        self.fixed, self.cov_root = (
            jnp.zeros(num_fixed, dtype),
            jnp.eye(num_random, dtype=dtype) / int(num_random) ** 0.5,
        )
        if isinstance(self.family, Ordinal) and self.family.categories is None:
            raise InputError("A head must know its categories, as in mhglm.Ordinal(categories=range(1, 6)).")
        free, self.free_thresholds = self.family._free_parameters, None
        others = {name: own.start for name, own in free.items() if name not in _WITH_A_FIELD}
        if isinstance(self.family, Likelihood):
            others = {name: own.start for name, own in free.items()}
            free, self.family = {}, self.family._without_values()
        self.log_dispersion, self.log_shape, self.logit_zero_probability = (
            zero if name in free else None for name in ("dispersion", "shape", "zero_probability")
        )
        if "thresholds" in free:
            own = self.family.own_parameters
            self.free_thresholds = jnp.zeros(own.size, dtype).at[0].set(-own.free / 2)
        self.free_parameters = jax.tree.map(jnp.asarray, on_links(self.family, others, zero.dtype)) or None

    @classmethod
    def from_estimate(cls, fit: Estimate) -> "HierarchicalHead":
        """A head that starts at a fit's parameters, with its family and the blocks of its covariance.

        Args:
            fit: one estimate, with one grouping factor.

        Raises:
            InputError: for anything else, or a fit that failed.
        """
        if not isinstance(fit, Estimate) or np.ndim(fit.fixed) != 1 or len(jax.tree.leaves(fit.random_cov)) != 1:
            raise InputError("`fit` must be one `Estimate`, with one grouping factor.")
        if fit.predictors is not None and fit.predictors.names != (MAIN,):
            raise InputError("A head has one linear predictor. For several, train through `mhglm.condition`.")
        if not is_traced(fit.status) and int(fit.status) > Status.REGULARIZED:
            raise InputError(f"`fit` failed. {Status(int(fit.status)).message}")
        fixed, cov, cov_cov = map(jnp.asarray, jax.tree.leaves((fit.fixed, fit.random_cov, fit.random_cov_cov)))
        method, own = refined_like(fit.method), fit.parameters
        head = cls(len(fixed), len(cov), fit.family, covariance=fit.blocks, method=method, dtype=fixed.dtype)

        errors, variances = jnp.sqrt(jnp.abs(jnp.einsum("iiii->i", cov_cov))), jnp.diagonal(cov)
        margin = _OFF_THE_BOUNDARY * errors + _ROUNDING * len(cov) * epsilon(cov) * variances
        root = cholesky(cov + jnp.diag(jnp.maximum(margin, jnp.finfo(cov.dtype).tiny ** 0.5)))
        free = [
            None if start is None else of_fit()
            for start, of_fit in (
                (head.log_dispersion, lambda: jnp.log(fit.dispersion)),
                (head.log_shape, lambda: jnp.log(own["shape"])),
                (head.free_thresholds, lambda: jnp.append(own["thresholds"][:1], jnp.log(jnp.diff(own["thresholds"])))),
                (head.logit_zero_probability, lambda: LINKS["logit"].of_mean(own["zero_probability"])),
            )
        ]
        others = on_links(fit.family, {name: own[name] for name in head.free_parameters or ()}, fixed.dtype)
        return jax.tree.unflatten(jax.tree.structure(head), jax.tree.leaves([fixed, root, free, others]))

    @property
    def random_cov(self) -> Array:
        """Σ."""
        free = Structure((), (tuple(range(len(self.cov_root))),), blocks=self.blocks).free
        root = jnp.where(np.tril(free), self.cov_root, 0)
        return dot(root, root.T)

    @property
    def dispersion(self) -> Array:
        """The residual variance if Gaussian; 1 for a family without a dispersion."""
        if self.log_dispersion is None:
            return jnp.asarray(self.family.known_dispersion or 1, self.fixed.dtype)
        return jnp.exp(self.log_dispersion)

    @property
    def shape(self) -> Array | None:
        """That of a negative binomial or a beta that leaves it free; otherwise None."""
        return None if self.log_shape is None else jnp.exp(self.log_shape)

    @property
    def thresholds(self) -> Array | None:
        """Those of an ordinal family; otherwise None."""
        free = self.free_thresholds
        return None if free is None else jnp.cumsum(jnp.concatenate([free[:1], jnp.exp(free[1:])]))

    @property
    def zero_probability(self) -> Array | None:
        """That of a zero-inflated family; otherwise None."""
        return None if self.logit_zero_probability is None else jax.nn.sigmoid(self.logit_zero_probability)

    @property
    def parameters(self) -> dict[str, Array]:
        """All that the family leaves free, by name and on their own scales."""
        known, found = self.family._free_parameters, dict(self.free_parameters or {})
        found = {name: FOR_PARAMETERS[known[name].link].mean(value) for name, value in found.items()}
        return {name: found[name] if name in found else getattr(self, name) for name in known}

    def condition(self, data: Grouped) -> Estimate:
        """`mhglm.condition` at this head's parameters: the posteriors of the groups in `data`, and a `status`."""
        check_grouped(data)
        structure = data.structure
        if structure.predictors is not None and structure.predictors.names != (MAIN,):
            raise InputError("A head has one linear predictor. For several, train through `mhglm.condition`.")
        if structure.nested or (len(structure.fixed), *structure.sizes) != (len(self.fixed), len(self.cov_root)):
            raise InputError(
                f"The head takes one grouping factor, {len(self.fixed)} fixed columns and {len(self.cov_root)} random "
                f"ones, but `data` has {len(structure.fixed)} and {', '.join(map(str, structure.sizes))}."
            )
        given = {"fixed": self.fixed, "random_cov": self.random_cov, "parameters": self.parameters}
        return condition(data, self.family, **given, method=self.method)

    def negative_loglik(self, data: Grouped) -> Array:
        """The loss of a batch of groups: minus the sum of their marginal log-likelihoods.

        Args:
            data: what `group_padded` or `group` returns.

        Raises:
            InputError: if the columns do not match, or the family has no likelihood; and as `condition` does. Under
                `jit`, its failures make the loss infinite.
        """
        if not self.family.has_likelihood or (loglik := self.condition(data).loglik) is None:
            raise InputError(f"The {self.family.name} family has no likelihood to train on. Use one that has.")
        return -loglik

    def group_loglik(self, x: Any, z: Any, y: Any, mask: Any = None, weights: Any = None, offset: Any = None) -> Array:
        """Each group's marginal log-likelihood. Their sum is minus the loss.

        Args:
            x, z, y, mask, weights, offset: as for `group_padded`.

        Returns:
            (m,) values: 0 for a group without rows, and minus infinity for one that failed.

        Raises:
            InputError: as `group_padded` does; if the columns do not match, or the family has no likelihood.
        """
        group_padded(x, z, y, mask, weights, offset)  # Its errors name the group.
        arrays, rest = eqx.partition(_as_arrays(x, z, y, mask, weights, offset), eqx.is_array)
        return _each_alone(self, arrays, rest)

    def predict(
        self,
        x: Any,
        z: Any,
        context: Grouped,
        *,
        mask: Any = None,
        offset: Any = None,
        kind: str = "response",
        integrate: bool = False,
    ) -> Array:
        """Predicts each group's query rows, from the posterior of its effects given its context rows.

        Args:
            x, z, mask, offset: the query rows of the m groups, as for `group_padded`.
            context: the same groups' known rows. A group without any gets the population's prediction.
            kind: "response" for the mean, or "link" for the linear predictor; or an ordinal family's "probabilities".
            integrate: whether to average over the posterior, taken as normal. Otherwise its mean is plugged in.

        Returns:
            (m, rows) values or (m, rows, categories) probabilities, with 0 in masked cells. Under `jit` they are NaN
            if `condition` failed.

        Raises:
            InputError: if the shapes do not match; and as `condition` does.
        """
        found = self.condition(context)
        query = _Query.of(found, x, z, mask, offset)
        values = found.predict(query.x, query.z, query.groups, offset=query.offset, kind=kind, integrate=integrate)
        return query.by_group(values, found)

    def predictive_variance(
        self, x: Any, z: Any, context: Grouped, *, mask: Any = None, offset: Any = None, kind: str = "response"
    ) -> Array:
        """The variance of a new response of weight 1 in each query row: its own noise, and that of the group's effects.

        Args:
            x, z, context, mask, offset: as for `predict`.
            kind: "response"; or "link" for the posterior variance of the linear predictor alone.

        Returns:
            (m, rows) values, masked as those of `predict` are.

        Raises:
            InputError: as `predict` does.
        """
        check_kind(kind)
        found = self.condition(context)
        query = _Query.of(found, x, z, mask, offset)
        inputs, loadings = inputs_of(found, query.x, query.z, query.groups, query.offset, None)
        spread = covariance_of_links(found, loadings)
        if kind == "link":
            return query.by_group(spread[1][:, 0, 0], found)
        nodes, weights = at_nodes(found, inputs, spread)
        response = distribution_at(found, nodes)
        deviations = response.mean - jnp.sum(weights * response.mean, axis=0, keepdims=True)
        return query.by_group(jnp.sum(weights * (response.variance(jnp.ones_like(weights)) + deviations**2), 0), found)


def _as_arrays(x: Any, z: Any, *others: Any) -> list[Any]:
    """A selection keeps its indices."""
    z = tuple(jnp.asarray(own) if np.ndim(own) else int(own) for own in z) if is_selection(z) else jnp.asarray(z)
    return [jnp.asarray(x), z, *(None if own is None else jnp.asarray(own) for own in others)]


@eqx.filter_jit
def _each_alone(head: HierarchicalHead, arrays: list[Any], rest: list[Any]) -> Array:
    def loglik(own: list[Any]) -> Array:
        return -head.negative_loglik(group_padded(*eqx.combine(jax.tree.map(lambda part: part[None], own), rest)))

    return jax.vmap(loglik)(arrays)


class _Query(NamedTuple):
    """The rows of all groups in one list. Masked ones have harmless values."""

    x: Array
    z: Array
    offset: Array
    groups: np.ndarray
    used: Bool[Any, "m n"]

    @classmethod
    def of(cls, found: Estimate, x: Any, z: Any, mask: Any, offset: Any) -> "_Query":
        x = as_tensor(x, "x", None, columns=True)
        (m, n), mask = x.shape[:2], read_mask(mask, x.shape[:2])
        if m != len(found.random):
            raise InputError(f"`x` has {m} groups, but `context` has {len(found.random)}.")
        used = np.ones((m * n, 1), bool) if mask is None else mask.reshape(m * n, 1)
        rows = x.reshape(m * n, x.shape[2])
        sources = random_sources(rows, flat_columns(z, (m, n)))
        columns = jnp.stack([jnp.asarray(column_of(source), found.fixed.dtype) for source in sources], axis=1)
        offset = np.zeros((m, n), found.fixed.dtype) if offset is None else as_tensor(offset, "offset", (m, n))
        offset = jnp.where(used[:, 0], offset.ravel(), found.family.functions.sign or 1)  # It has a mean.
        rows, columns = jnp.where(used, rows, 0), jnp.where(used, columns, 0)
        return cls(rows, columns, offset, np.arange(m).repeat(n), used.reshape(m, n))

    def by_group(self, values: Array, found: Estimate) -> Array:
        values = values.reshape(*self.used.shape, *values.shape[1:])
        values = jnp.where(self.used[..., None] if values.ndim > 2 else self.used, values, 0)
        return jnp.where(found.status == Status.OK.value, values, jnp.nan)
