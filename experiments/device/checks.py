"""The same fits on the device and on the CPU. A check is a function that fits wherever JAX's default device is."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mhglm
from mhglm.baselines import SGD
from mhglm.runtime.devices import stand_in, stand_in_setting
from mhglm.runtime.programs import held

from ..benchmark import studies, workloads
from ..benchmark.data import Data
from ..runs import compilations

# In standard errors: a large fit's own tolerance, and what the manual promises of float32.
MOST_GAP = {"float64": 0.01, "float32": 0.05}
_ROWS, _MANY_ROWS = 8000, 210_000  # The second is enough for a logistic fit to work on its rows in float32.


class Answer(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # their standard errors
    whole: Any  # all that was computed, which a second run must repeat


def drawn(family: str, rows: int, sizes: tuple[int, ...], q: int = 2, crossed: bool = False, seed: int = 0) -> Data:
    """Three fixed columns, and factors with so many levels."""
    rng = np.random.default_rng(seed)
    codes = [workloads.codes(rng, rows, size) for size in sizes]
    levels = codes if crossed else [codes[-1] % size for size in sizes]
    data = workloads.draw(rng, "binomial" if family == "binomial" else "gaussian", levels, p=3, q=q)
    if family == "poisson":
        return data._replace(y=1.0 * rng.poisson(np.exp(data.y / 2)), family=family)
    if family == "ordinal":
        return data._replace(y=1.0 * np.digitize(data.y, (-0.5, 0.5, 2)), family=family)
    return data


def grouped(data: Data, crossed: bool = False) -> mhglm.Grouped:
    """From arrays on the default device."""
    x, y, groups = jnp.asarray(data.x[0]), jnp.asarray(data.y[0]), list(map(jnp.asarray, data.groups[0]))
    x, z = (x[:, 1:], x[:, : data.q]) if data.family == "ordinal" else (x, tuple(range(data.q)))
    return mhglm.group(x, [z] * len(groups), y, groups, data.num_groups, crossed=crossed)


def answer_of(fit: mhglm.Estimate) -> Answer:
    """Of one fit or a batch: the fixed effects, the covariances and the groups' effects."""
    found = jax.device_get(fit)
    if np.any(found.status):
        raise ArithmeticError(mhglm.Status(int(np.max(found.status))).message)
    values = [found.fixed, found.random_cov, found.random]
    variances = [
        np.einsum("...aa->...a", found.fixed_cov),
        jax.tree.map(partial(np.einsum, "...abab->...ab"), found.random_cov_cov),
        jax.tree.map(partial(np.einsum, "...aa->...a"), found.random_var),
    ]
    values, variances = (np.concatenate(jax.tree.leaves(parts), axis=None) for parts in (values, variances))
    return Answer(values[variances > 0], np.sqrt(variances[variances > 0]), fit)


def estimated(
    family: str, method: Any, sizes: tuple[int, ...], q: int = 2, crossed: bool = False, rows: int = _ROWS
) -> Answer:
    return answer_of(mhglm.estimate(grouped(drawn(family, rows, sizes, q, crossed), crossed), family, method))


def _logistic(x: jax.Array, y: jax.Array, groups: jax.Array) -> mhglm.Estimate:
    return mhglm.estimate(mhglm.group(x, (0, 1), y, groups, 50), "binomial", throw=False)


def _slope(x: jax.Array, y: jax.Array, groups: jax.Array) -> tuple[jax.Array, jax.Array]:
    fit = _logistic(x, y, groups)
    return fit.fixed[1], jnp.sqrt(fit.fixed_cov[1, 1])


fit_replicates, _influence = jax.jit(jax.vmap(_logistic)), jax.jit(jax.grad(_slope, 1, has_aux=True))


def replicated() -> Answer:
    data = workloads.replicates("binomial", 16_000, 0)
    return answer_of(fit_replicates(data.x, data.y, data.groups[:, 0]))


def differentiated() -> Answer:
    """Each row's influence on a slope. The gaps of n rows add up to √n times one."""
    data = workloads.replicates("binomial", 1000, 0)
    influence, error = _influence(data.x[0], data.y[0], data.groups[0, 0])
    return Answer(np.asarray(influence), np.asarray(error) / math.sqrt(len(influence)), influence)


def conditioned() -> Answer:
    data = grouped(drawn("binomial", _ROWS, (400,)))
    found = mhglm.condition(data, "binomial", fixed=[0.6, 0.3, -0.2], random_cov=[[[0.6, 0.1], [0.1, 0.2]]])
    values, errors, _ = answer_of(found)
    return Answer(np.append(values, found.loglik), np.append(errors, 1), found)


def _in_the_same_tiles(family: str) -> mhglm.Grouped:
    """Random numbers are dealt to rows by their places, so both devices get the CPU's tiles."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        data = jax.device_get(grouped(drawn(family, 4000, (100,))))
    return jax.device_put(data)


def resampled() -> Answer:
    data = _in_the_same_tiles("gaussian")
    return answer_of(mhglm.bootstrap(jax.random.key(0), data, mhglm.estimate(data, method="moments"), 20))


def by_sgd() -> Answer:
    return answer_of(mhglm.estimate(_in_the_same_tiles("binomial"), "binomial", SGD(penalty=3.0, epochs=3)))


def from_a_formula() -> Answer:
    data = drawn("gaussian", _ROWS, (400,))
    table = mhglm.fit(data.formula, data.columns()).tidy().query("effect == 'fixed'")
    values, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    return Answer(values, errors, (values, errors))


def _in_small_batches() -> AbstractContextManager:
    """A CPU that stands in would take minutes over a GPU's batch. It changes nothing for a real device."""
    return stand_in(stand_in_setting.value[0], 2e8)


def prepare_many(family: str, rows: int, count: int) -> Callable[[], Answer]:
    x, groups = studies.design(rows, 0)
    table, y = {"x1": x[:, 1], "x2": x[:, 2], "g0": groups}, studies.responses(x, groups, family, count, 1)

    def fit() -> Answer:
        with _in_small_batches():
            fits = mhglm.fit_many("~ x1 + x2 + (1 | g0)", table, y, family)
        values, errors = fits.tidy()[["estimate", "std_error"]].to_numpy().T
        return Answer(values, errors, (values, errors))

    return fit


def of_many(family: str, rows: int, count: int) -> Answer:
    return prepare_many(family, rows, count)()


def of_power(family: str, replicates: int = 300) -> Answer:
    """Both devices fit the same draws. Rounding may turn the verdict on one or on a thousandth, which then passes."""
    x, groups = studies.design(600, 0)
    table, options = {"x1": x[:, 1], "x2": x[:, 2], "g0": groups}, studies.assumed() | {"replicates": replicates}
    with _in_small_batches():
        shares = mhglm.power("~ x1 + x2 + (1 | g0)", table, family, **options)["power"].to_numpy()
    return Answer(shares, np.full(len(shares), max(101 / replicates, 0.1)), shares)


_ONE, _NESTED, _FEW_CROSSED = (400,), (40, 400), (12, 400)
_ITERATIVE = mhglm.Refined(solver="iterative")

# The slowest to compile come first, so that the processes end together.
CHECKS: dict[str, tuple[str, Callable[[], Answer]]] = {
    "grad": ("float32", differentiated),
    "logistic-crossed": ("float64", partial(estimated, "binomial", _ITERATIVE, (100, 400), q=1, crossed=True)),
    "logistic-large": ("float64", partial(estimated, "binomial", "refined", (2000,), rows=_MANY_ROWS)),
    "vmap": ("float32", replicated),
    "fit_many": ("float64", partial(of_many, "negative_binomial", 240, 300)),
    "power": ("float64", partial(of_power, "binomial")),
    "ordinal": ("float64", partial(estimated, "ordinal", "refined", _ONE)),
    "poisson-nested": ("float32", partial(estimated, "poisson", "refined", _NESTED, q=1)),
    "poisson-quadrature": ("float64", partial(estimated, "poisson", "refined", _ONE, q=1)),
    "gaussian-crossed": ("float32", partial(estimated, "gaussian", "refined", _FEW_CROSSED, q=1, crossed=True)),
    "moments-logistic": ("float32", partial(estimated, "binomial", "moments", _ONE)),
    "moments-poisson-nested": ("float64", partial(estimated, "poisson", "moments", _NESTED, q=1)),
    "laplace": ("float64", partial(estimated, "binomial", "laplace", _ONE)),
    "bootstrap": ("float64", resampled),
    "fit_many-long": ("float64", partial(of_many, "gaussian", 50_000, 40)),
    "fit": ("float64", from_a_formula),
    "condition": ("float64", conditioned),
    "sgd": ("float64", by_sgd),
}


def gap(found: Answer, expected: Answer) -> float:
    """The largest, in standard errors."""
    return float(np.max(np.abs(found.values - expected.values) / expected.errors))


def check(name: str, device: Any, cpu: Any) -> dict[str, Any]:
    precision, work = CHECKS[name]
    with jax.enable_x64(precision == "float64"):
        with jax.default_device(device):
            first = work()
            held.programs.cache_clear()
            with compilations() as compiled:
                second, stored = work(), not compiled
        with jax.default_device(cpu):
            distance = gap(first, work())
    once, again = (jax.tree.leaves(answer.whole) for answer in (first, second))
    repeats = all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in zip(once, again, strict=True))
    stays = all(leaf.devices() == {device} for leaf in once if isinstance(leaf, jax.Array))
    facts = {"repeats": repeats, "stays": stays, "stored": stored}
    return facts | {
        "precision": precision,
        "gap": distance,
        "right": distance <= MOST_GAP[precision] and all(facts.values()),
    }
