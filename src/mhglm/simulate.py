"""Simulated data with known parameters: the studies of Perry (2017), and a workload shaped like MovieLens."""

import numbers
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.runtime import compilation
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import PublicModule, Static, host_or_traced

__all__ = ["HasEffects", "Losses", "Sample", "linear", "logistic", "losses", "ratings"]

_Data = Array | np.ndarray


class Sample(PublicModule):
    """A data set, as `mhglm.group` takes it, and the parameters that it was drawn from.

    Rows are in random order, and a group may be empty. A Gaussian response has unit variance.

    Attributes:
        x, z, y, groups, num_groups: the arguments of `mhglm.group`.
        fixed, random_cov, random: the truth, shaped as in an `Estimate`.
        family: "gaussian" or "binomial".
    """

    x: _Data
    z: _Data | tuple[int, ...]
    y: _Data
    groups: _Data
    fixed: _Data
    random_cov: _Data
    random: _Data
    num_groups: int = eqx.field(static=True)
    family: str = eqx.field(static=True)


class Losses(NamedTuple):
    """The four losses of the paper's section 7. Each is zero at the truth.

    Attributes:
        fixed: the squared distance.
        random_cov: the trace of (estimate · truth⁻¹ - I)².
        random: the mean squared Mahalanobis distance over groups, under the true covariance.
        prediction: over the sample's rows, the mean squared error of the means if Gaussian, and twice the
            mean Kullback-Leibler divergence if binomial.
    """

    fixed: Array
    random_cov: Array
    random: Array
    prediction: Array


class HasEffects(Protocol):
    """What `losses` needs of an estimate: arrays of the same shapes as a `Sample` has under these names."""

    @property
    def fixed(self) -> _Data:
        """The (p,) fixed effects."""
        ...

    @property
    def random_cov(self) -> _Data:
        """The (q, q) covariance of the random effects."""
        ...

    @property
    def random(self) -> _Data:
        """The (m, q) random effects."""
        ...


def linear(key: PRNGKeyArray, num_rows: int, *, num_groups: int = 1000, p: int = 5, q: int = 5) -> Sample:
    """A replicate of the paper's linear simulation (appendix F).

    It is `logistic` with a Gaussian response and a covariance that is not scaled.

    Args:
        key: a JAX random key. It may be traced.
        num_rows, num_groups: of the sample.
        p, q: the numbers of fixed and of random columns.

    Returns:
        A sample in JAX's default float type.

    Raises:
        InputError: if a count is not a positive integer.
    """
    _check_counts(num_rows=num_rows, num_groups=num_groups, p=p, q=q)
    return _replicate(key, Static(("gaussian", 1.0, num_rows, num_groups, p, q)))


def logistic(key: PRNGKeyArray, num_rows: int, *, num_groups: int = 1000, p: int = 5, q: int = 5) -> Sample:
    """A replicate of the paper's logistic simulation (section 7).

    The fixed effects are t with 4 degrees of freedom, and the covariance of the random effects is 0.1 times an
    inverse Wishart with 2q. Group sizes are geometric and predictors are ±1.

    Args:
        key: a JAX random key. It may be traced.
        num_rows, num_groups: of the sample.
        p, q: the numbers of fixed and of random columns.

    Returns:
        A sample in JAX's default float type.

    Raises:
        InputError: if a count is not a positive integer.
    """
    _check_counts(num_rows=num_rows, num_groups=num_groups, p=p, q=q)
    return _replicate(key, Static(("binomial", 0.1, num_rows, num_groups, p, q)))


@on_any_mesh
@compilation.jit_heavy
@jax.default_matmul_precision("highest")
def _replicate(key: PRNGKeyArray, design: Static) -> Sample:
    family, scale, n, m, p, q = design.value
    keys = iter(jax.random.split(key, 7))
    normals = jax.random.normal(next(keys), (5, p))  # jax.random.t is slow to compile.
    fixed = normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2, axis=0))
    factor = jax.random.normal(next(keys), (2 * q, q))
    cov = scale * jnp.linalg.inv(factor.T @ factor)
    cov = (cov + cov.T) / 2
    random = jax.random.normal(next(keys), (m, q)) @ jnp.linalg.cholesky(cov).T
    rates = jax.random.exponential(next(keys), (m,))
    groups = jax.random.choice(next(keys), m, (n,), p=rates / rates.sum())
    x, z = jnp.split(jax.random.rademacher(next(keys), (n, p + q), fixed.dtype), [p], axis=1)
    eta = _predictor(x, z, groups, fixed, random)
    if family == "gaussian":
        y = eta + jax.random.normal(next(keys), (n,))
    else:
        y = jax.random.bernoulli(next(keys), jax.nn.sigmoid(eta)).astype(eta.dtype)
    return Sample(x, z, y, groups, fixed, cov, random, m, family)


def losses(sample: Sample, estimate: HasEffects) -> Losses:
    """How far an estimate is from the truth behind a sample. Traceable.

    Args:
        sample: one replicate.
        estimate: its `Estimate`, or anything with `fixed`, `random_cov` and `random`.

    Returns:
        The four losses.

    Raises:
        InputError: if the shapes do not match.
    """
    for name in ("fixed", "random_cov", "random"):
        found, wanted = jnp.shape(getattr(estimate, name)), jnp.shape(getattr(sample, name))
        if found != wanted or jnp.ndim(sample.fixed) != 1:
            raise InputError(
                f"`estimate.{name}` has shape {found} and `sample.{name}` {wanted}. Pass one sample and its "
                "own fit; use jax.vmap for replicates."
            )
    return _losses(sample, _Effects(*(host_or_traced(getattr(estimate, name)) for name in _Effects._fields)))


class _Effects(NamedTuple):
    fixed: Any
    random_cov: Any
    random: Any


@on_any_mesh
@compilation.jit_heavy
@jax.default_matmul_precision("highest")
def _losses(sample: Sample, estimate: _Effects) -> Losses:
    x = jnp.asarray(sample.x)
    z = x[:, jnp.asarray(sample.z)] if isinstance(sample.z, tuple) else sample.z
    truth = _predictor(x, z, sample.groups, sample.fixed, sample.random)
    fitted = _predictor(x, z, sample.groups, estimate.fixed, estimate.random)
    if sample.family == "gaussian":
        by_row = (truth - fitted) ** 2
    else:
        by_row = 2 * (_bernoulli_term(truth, fitted) + _bernoulli_term(-truth, -fitted))
    precision = jnp.linalg.inv(sample.random_cov)
    excess = jnp.matmul(estimate.random_cov - sample.random_cov, precision)
    error = jnp.subtract(estimate.random, sample.random)
    return Losses(
        fixed=jnp.sum((estimate.fixed - sample.fixed) ** 2),
        random_cov=jnp.sum(excess * excess.T),
        random=jnp.sum((error @ precision) * error) / sample.num_groups,
        prediction=jnp.mean(by_row),
    )


def _predictor(x: _Data, z: _Data, groups: _Data, fixed: _Data, random: _Data) -> Array:
    return jnp.matmul(x, fixed) + jnp.sum(jnp.asarray(random)[groups] * z, axis=1)


def _bernoulli_term(truth: Array, fitted: Array) -> Array:
    """μ log(μ / fitted μ), from the logits so that it stays finite."""
    return jax.nn.sigmoid(truth) * (jax.nn.log_sigmoid(truth) - jax.nn.log_sigmoid(fitted))


_RATINGS_FIXED = (-0.2, -0.1, 0.0, -0.05, 0.9, 0.45)
_RATINGS_SD = (0.8, 0.25, 0.4, 0.25, 0.3, 0.3)
_GENRE_SHARES = (0.27, 0.09, 0.38, 0.45)  # Action, children, comedy and drama, about as in MovieLens.
_CHUNK_ROWS = 1 << 16


def ratings(key: PRNGKeyArray, num_groups: int = 7000, *, family: str = "binomial") -> Sample:
    """Data with the shape of MovieLens 10M, as float64 NumPy arrays. Not traceable: the size is random.

    A group has 20 to 7,359 rows, about 145 on average, so 7,000 groups give about 1e6 rows. The six columns
    are all fixed and all random: an intercept, three effect-coded genre scores, a normal column and a 0/1
    column. Every key has the same fixed effects and covariance.

    Args:
        key: a JAX random key.
        num_groups: of the sample.
        family: "binomial" or "gaussian".

    Returns:
        The sample.

    Raises:
        InputError: for another family, or a count that is not a positive integer.
    """
    _check_counts(num_groups=num_groups)
    if family not in ("binomial", "gaussian"):
        raise InputError(f'`family` is {family!r}. Use "binomial" or "gaussian".')
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    sizes = np.minimum(20 + np.floor(rng.lognormal(3.9, 1.38, num_groups)), 7359).astype(np.int64)
    groups = np.repeat(np.arange(num_groups, dtype=np.int32), sizes)
    rng.shuffle(groups)

    fixed, sd = np.array(_RATINGS_FIXED), np.array(_RATINGS_SD)
    signed = sd * (-1) ** np.arange(6)
    cov = 0.2 * np.outer(signed, signed) + 0.8 * np.diag(sd**2)
    random = rng.standard_normal((num_groups, 6)) @ np.linalg.cholesky(cov).T
    coefficients = fixed + random

    codes, shares = _genre_mixes()
    x, y = np.empty((len(groups), 6)), np.empty(len(groups))
    for start in range(0, len(groups), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        n = len(groups[rows])
        x[rows, 0] = 1
        x[rows, 1:4] = codes[rng.choice(len(codes), n, p=shares)]
        x[rows, 4] = rng.normal(0, 0.9, n)
        x[rows, 5] = rng.integers(2, size=n)
        eta = np.einsum("nk,nk->n", x[rows], coefficients[groups[rows]])
        y[rows] = eta + rng.standard_normal(n) if family == "gaussian" else rng.logistic(size=n) < eta
    return Sample(x, tuple(range(6)), y, groups, fixed, cov, random, num_groups, family)


def _genre_mixes() -> tuple[np.ndarray, np.ndarray]:
    """The effect coding of each subset of the four genres, and its probability."""
    member = (np.arange(16)[:, None] >> np.arange(4)) & 1
    scores = member / np.maximum(member.sum(axis=1, keepdims=True), 1)
    shares = np.array(_GENRE_SHARES)
    return scores[:, :3] - scores[:, 3:], np.where(member, shares, 1 - shares).prod(axis=1)


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise InputError(
                f"`{name}` is {count!r}. Use a positive integer, such as 10**5; under jit it must be static."
            )
