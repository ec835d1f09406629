"""A model with several predictors, or with any density, as the one family that the fitting methods see.

The user's parameters ψ are the fixed effects of all predictors, and then the family's constant parameters, each on its
link. A *channel* is one number through which they reach a row's log density: a predictor, or such a constant.

A fit starts from a `point` of ψ, and works with changes from it. Those of the *varying* predictors are its η: the
predictors of the mean, and any others with random terms. All other entries of ψ are its θ, along given `axes`.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.families.base import Family
from mhglm.families.calculus import Jet, chained, with_partials
from mhglm.families.censoring import Censoring, log_chance
from mhglm.families.links import FOR_PARAMETERS
from mhglm.families.parameters import OwnParameters
from mhglm.families.predictors import Distribution, Predictors
from mhglm.families.rowwise import RowFunction
from mhglm.linalg.dense import einsum, epsilon, with_ridge
from mhglm.linalg.factorizations import absolute
from mhglm.runtime.fusion import out_of_place, stored
from mhglm.runtime.tracing import host_or_traced

# The precision of a normal prior about the start, for changes of about one row's noise. It moves an ordinary estimate
# by under 1e-5 standard errors, and gives a finite one to a parameter whose likelihood rises for ever.
FAINT_PRIOR = 1e-5
_LEAST_INFORMATION = 1e-3  # of a typical row's, for one whose density is not concave


@dataclass(frozen=True)
class Changes(OwnParameters):
    """θ, of which a unit is about what one row can tell."""

    count: int

    faint_prior = FAINT_PRIOR

    @property
    def size(self) -> int:
        return self.count

    @property
    def is_coupled(self) -> bool:
        return self.count > 0

    def start(self, shares: Array | None, dtype: np.dtype) -> Array:
        return jnp.zeros(self.count, dtype)

    def with_prior(self, theta: Array, score: Array, information: Array) -> tuple[Array, Array]:
        return score - FAINT_PRIOR * theta, with_ridge(absolute(information), FAINT_PRIOR)

    def limit_step(self, theta: Array, stepped: Array) -> Array:
        return theta + (stepped - theta) * jax.lax.rsqrt(jnp.maximum(jnp.sum((stepped - theta) ** 2), 1))

    limit_extrapolation = limit_step  # pyright: ignore[reportAssignmentType]


class Covariates(NamedTuple):
    """All that the density needs of the rows. Padding has the data's means, at which a user's function is finite."""

    y: Array
    weights: Array
    offset: Array
    anchors: dict[str, Array]  # each predictor at the `point`
    by_theta: dict[int, Array]  # the change of its predictor with each entry of θ that has one
    columns: dict[str, tuple[Array, ...]]  # of a nonlinear mean
    censoring: Censoring | None


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Composite(Family, has_leaves=True):
    base: Family
    mean: RowFunction | None
    point: Float[Any, " P"]
    start: dict[str, Any]  # for some predictors, a value in all rows that the pooled fit adds to that
    axes: Float[Any, "t t"]
    filler: Any = None  # the means of the stored columns, the offset and the response
    unit: Any = 1.0  # of the first η
    unidentified: Any = None  # for each entry of ψ, whether the pooled fit found it so
    theta: Any = None
    rows: Any = None  # `Covariates`

    predictors: Predictors = field(metadata={"static": True})
    places: tuple[int, ...] = _static(())  # of the fixed columns among those stored
    width: int = _static(0)  # of the predictors' columns, after which the others are stored
    free: tuple[int, ...] = _static(())  # the entries of ψ that θ moves
    stride: int = _static(1)  # The pooled fit takes one tile in so many.
    thinning: int = _static(1)  # And quadrature begins on one group in so many.
    link: str = _static("identity")

    name: ClassVar = "composite"
    links: ClassVar = ("identity",)
    _is_glm: ClassVar = False

    # The shape of ψ.

    @property
    def spans(self) -> dict[str, slice]:
        """Of the constant parameters."""
        sizes = {name: np.size(self.base._parameters[name].start) for name in self.predictors.constants(self.base)}
        ends = list(itertools.accumulate(sizes.values(), initial=len(self.places)))
        return dict(zip(sizes, map(slice, ends, ends[1:]), strict=False))

    @property
    def channels(self) -> list[tuple[str, int]]:
        """Each is a name, and the entry if it is a constant's. Those of the mean come first."""
        of_mean = self.predictors.of_the_mean(self.base)
        names = [*of_mean, *(name for name in self.predictors.names if name not in of_mean)]
        constants = ((name, k) for name, span in self.spans.items() for k in range(span.stop - span.start))
        return [*((name, 0) for name in names), *constants]

    @property
    def channel_of(self) -> np.ndarray:
        """For each entry of ψ."""
        channels = self.channels
        of_fixed = [channels.index((name, 0)) for name in self.predictors.fixed]
        return np.array([*of_fixed, *range(len(self.predictors.names), len(channels))], np.int32)

    @property
    def varying(self) -> list[str]:
        with_random = {name for level in self.predictors.random for name in level}
        names = (name for name, _ in self.channels[: len(self.predictors.names)])
        return [name for name in names if name in with_random or name not in self.base._parameters]

    @property
    def order(self) -> np.ndarray:
        """Where each entry of ψ is, among the varying predictors' fixed effects and then θ."""
        return np.argsort([*(j for j in range(len(self.point)) if j not in self.free), *self.free]).astype(int)

    def axes_with(self, fixed_back: Array) -> Float[Array, "P P"]:
        """The change of ψ with those, for the fixed effects' own axes."""
        return jax.scipy.linalg.block_diag(fixed_back, self.axes)[self.order]

    @property
    def has_scale(self) -> bool:
        """Whether an estimated parameter may scale all rows' variances. Any of a user's may."""
        free = self.base._free_parameters
        return bool(free) if self.base.name == "likelihood" else "dispersion" in free

    @property
    def cost(self) -> float:
        """Roughly that of a row, over an ordinary family's. A rule has five nodes or more for each effect."""
        functions = filter(None, [self.mean, getattr(self.base, "_traced", None)])
        effects = sum(map(len, self.predictors.random)) * self._is_joint
        return math.inf if any(own.has_loop for own in functions) else 5 ** max(effects - 2, 0)

    def constants_at(self, point: Array) -> dict[str, Array]:
        """On their own scales."""
        known = self.base._parameters
        return {
            name: FOR_PARAMETERS[known[name].link].mean(point[span].reshape(np.shape(known[name].start)))
            for name, span in self.spans.items()
        }

    # The rows.

    def covariates_of(self, columns: Any, y: Array, weights: Array, offset: Array) -> Covariates:
        """From the stored columns."""
        live, predictors, point = weights > 0, self.predictors, self.point.astype(y.dtype)
        filler = jnp.ones(len(columns) + 2, y.dtype) if self.filler is None else self.filler
        *columns, offset, y = (
            jnp.where(live, own, mean) for own, mean in zip([*columns, offset, y], filler, strict=True)
        )
        others = iter(columns[self.width :])
        anchors = {name: next(others) if name in predictors.offsets else jnp.zeros_like(y) for name in predictors.names}
        for j, (name, place) in enumerate(zip(predictors.fixed, self.places, strict=True)):
            anchors[name] += point[j] * columns[place]
        moved = [(k, j) for k, j in enumerate(self.free) if j < len(self.places)]
        by_theta = {
            k: sum(
                self.axes[i, k] * columns[self.places[other]]
                for i, other in moved
                if i <= k and predictors.fixed[other] == predictors.fixed[j]
            )
            for k, j in moved
        }
        of_mean = {name: tuple(itertools.islice(others, math.prod(shape))) for name, shape in predictors.columns}
        censoring = Censoring(*others) if predictors.is_censored else None
        return Covariates(y, jnp.where(live, weights, 1), offset, anchors, by_theta, of_mean, censoring)  # pyright: ignore[reportArgumentType]

    def _on(self, covariates: Any) -> Self:
        return replace(self, rows=covariates)

    def with_parameters(self, theta: Array) -> Self:
        return replace(self, theta=theta)

    def channels_at(self, etas: list[Array]) -> list[Array]:
        """With these changes of the varying predictors, if there are any."""
        rows, point, count = self.rows, self.point.astype(self.rows.y.dtype), len(self.predictors.names)
        found = [rows.anchors[name] for name, _ in self.channels[:count]] + list(point[len(self.places) :])
        for k, channel in enumerate(self.channel_of[list(self.free)]):
            found[channel] += self.theta[k] * rows.by_theta.get(k, self.axes[k, k])
        for name, eta in zip(self.varying, etas, strict=False):
            channel = self.channels.index((name, 0))
            found[channel] = jnp.broadcast_to(found[channel], eta.shape) + eta
        return found

    def _arguments(self, channels: list[Array]) -> dict[str, Array]:
        """Of a nonlinear mean."""
        shapes = dict(self.predictors.columns)
        columns = {name: jnp.stack(own, -1) if shapes[name] else own[0] for name, own in self.rows.columns.items()}
        return columns | dict(zip(self.predictors.of_the_mean(self.base), channels, strict=False))

    def _eta(self, channels: list[Array]) -> Array:
        eta = channels[0] if self.mean is None else self.mean(self._arguments(channels))
        return eta + jnp.broadcast_to(self.rows.offset, eta.shape)

    def _distribution(self, eta: Array, of_parameters: list[Array]) -> Distribution:
        """From η, and the channels that are not the mean's."""
        links: dict[str, Any] = {}
        for (name, _), value in zip(
            self.channels[len(self.channels) - len(of_parameters) :], of_parameters, strict=True
        ):
            links.setdefault(name, []).append(value)
        shapes = {name: np.shape(self.base._parameters[name].start) for name in links}
        links = {name: jnp.stack(own).reshape(shapes[name]) if shapes[name] else own[0] for name, own in links.items()}
        return Distribution.of(self.base, eta, {}, links)

    @property
    def _count(self) -> int:
        """Of the mean's channels."""
        return len(self.predictors.of_the_mean(self.base))

    def distribution_at(self, channels: list[Array]) -> Distribution:
        return self._distribution(self._eta(channels), channels[self._count :])

    # The log density.

    @property
    def _has_constant(self) -> bool:
        """Whether the normalizer is apart from the kernel, and so is not found at every node."""
        return len(self.varying) == self._count and not self.predictors.is_censored

    def _log_density(self, is_whole: bool, eta: Array, of_parameters: list[Array]) -> Array:
        own, (y, weights, *_, censoring) = self._distribution(eta, of_parameters), self.rows
        if censoring is not None:
            chance = log_chance(own, y, censoring, jnp.ones_like(y) if self.base.weights_count_rows else weights)
            return chance * own.like(weights) if self.base.weights_count_rows else chance
        value = own.log_prob(y, weights)
        return value + own.normalizer(y, weights) if is_whole or not self._has_constant else value

    def log_density(self, channels: list[Array]) -> Array:
        """The whole of each row's."""
        return self._log_density(True, self._eta(channels), channels[self._count :])

    def jet(self, channels: list[Array], by: list[int], is_whole: bool = True, is_linearized: bool = False) -> Jet:
        """Of the log density, by these channels: all of the mean's or none, and then any others.

        If the mean `is_linearized`, the second derivatives are those of Gauss and Newton.
        """
        outer, inner = self._jets(channels, by, is_whole)
        return outer if inner is None else chained(outer, inner, is_linearized)

    def _jets(self, channels: list[Array], by: list[int], is_whole: bool) -> tuple[Jet, Jet | None]:
        """That of the log density by η and the other channels; and that of a nonlinear η."""
        count, has_mean = self._count, int(0 in by)
        others, inner = [k - count for k in by if k >= count], None
        if self.mean is not None and has_mean:
            by_name = partial(self.mean.jet, by=self.predictors.of_the_mean(self.base))
            inner = jax.tree.map(stored, out_of_place(by_name)(jax.tree.map(stored, self._arguments(channels))))
        eta = (
            self._eta(channels)
            if inner is None
            else inner.value + jnp.broadcast_to(self.rows.offset, inner.value.shape)
        )

        def shifted(shifts: Array) -> Array:
            moves = dict(zip(others, shifts[has_mean:], strict=True))
            moved = [own + moves[k] if k in moves else own for k, own in enumerate(channels[count:])]
            return self._log_density(is_whole, eta + shifts[0] if has_mean else eta, moved)

        zeros = jnp.zeros(has_mean + len(others), eta.dtype)
        (value, first), (_, second) = with_partials(partial(with_partials, shifted), zeros)
        return Jet(value, list(first), list(map(list, second))), inner

    def linearized(self, etas: list[Array]) -> list[tuple[list[Any], Array, Array]]:
        """For η and each varying parameter: its slopes by the varying predictors, and ℓ′ and -ℓ″ by itself."""
        by = [self.channels.index((name, 0)) for name in self.varying]
        outer, inner = self._jets(self.channels_at(etas), by, False)
        of_eta, unit = [1.0] if inner is None else inner.first, np.eye(len(by)).tolist()
        slopes = [of_eta + unit[0][len(of_eta) :], *unit[len(of_eta) :]]
        return [(own, outer.first[k], -outer.second[k][k]) for k, own in enumerate(slopes)]

    def row_jet(self, etas: list[Array], is_linearized: bool = False) -> Jet:
        """Without the `constant`, by the varying predictors. Where a user's function fails, a row has no likelihood."""
        by = [self.channels.index((name, 0)) for name in self.varying]
        value, *slopes = self.jet(self.channels_at(etas), by, False, is_linearized)
        is_possible = value > -(epsilon(value) ** -2)  # The squares of its slopes could overflow.
        masked = jax.tree.map(lambda own: jnp.where(is_possible, own, 0), slopes)
        return Jet(jnp.where(is_possible, value, -jnp.inf), *masked)

    def sums_by_theta(self, first: Any, second: Any, live: Any) -> tuple[Array, Array]:
        """The sums of rows' derivatives by θ, from those by the channels that it moves. `second` may be None."""
        own, live = self.channel_of[list(self.free)], jnp.broadcast_to(live, self.rows.y.shape)
        columns = [jnp.where(live, self.rows.by_theta.get(k, self.axes[k, k]), 0) for k in range(len(own))]
        columns, places = jnp.stack(columns), np.searchsorted(np.unique(own), own)
        first, second = jax.tree.map(lambda part: jnp.where(live, part, 0), (first, second))
        score = jnp.sum(columns * jnp.stack(first)[places], axis=(1, 2))
        if second is None:
            return score, jnp.zeros(())
        blocks = (
            einsum("atl,btl->ab", jnp.where((places == k)[:, None, None], columns, 0), columns * jnp.stack(row)[places])
            for k, row in enumerate(second)
        )
        return score, reduce(jnp.add, blocks)

    @property
    def moved_channels(self) -> list[int]:
        return np.unique(self.channel_of[list(self.free)]).tolist()

    # As a `Family`, whose η is the change of the first varying predictor. The rows' y are among the covariates.

    def kernel(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta)[0]

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        (value, first, second), weights = self.row_jet([eta]), jnp.broadcast_to(self.rows.weights, eta.shape)
        return value / weights, first[0] / weights, second[0][0] / weights

    def constant(self, y: Array, weights: Array) -> Array:
        if not self._has_constant:
            return jnp.zeros_like(y)
        of_parameters = self.channels_at([])[self._count :]
        return self._distribution(jnp.zeros_like(y), of_parameters).normalizer(self.rows.y, self.rows.weights)

    def information(self, eta: Array) -> Array:
        """The observed one, since a user's density gives no other."""
        least = _LEAST_INFORMATION / self.unit**2 / self.rows.weights
        return jnp.maximum(-self.derivatives(self.rows.y, eta)[2], least)

    def _theta_slopes(self, theta: Array, y: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        family = self.with_parameters(theta)

        def at(eta: Array) -> Array:
            slopes = family.jet(family.channels_at([eta]), self.moved_channels, is_whole=False).first
            return jnp.stack([own / jnp.broadcast_to(self.rows.weights, eta.shape) for own in slopes])

        if not self.free:
            return super()._theta_slopes(theta, y)
        return at, lambda slopes: self.sums_by_theta(list(slopes), None, True)[0]

    def theta_information(self, theta: Array, y: Array, eta: Array, weights: Array) -> Array:
        _, first, second = self.jet(self.channels_at([eta]), self.moved_channels)
        return -self.sums_by_theta(first, second, weights > 0)[1]

    def start_mean(self, y: Array, weights: Array) -> Array:
        """The change that fits each row, if the family knows it."""
        if self.mean is not None or self.predictors.is_censored or self.base.name == "likelihood":
            return jnp.zeros_like(y)
        own = self.distribution_at(self.channels_at([]))
        return own.family.functions.of_mean(own.family.start_mean(self.rows.y, self.rows.weights)) - own.eta

    def variance(self, mean: Array) -> Array:
        return self.distribution_at(self.channels_at([mean])).variance(self.rows.weights) * self.rows.weights

    def accepts(self, y: Array) -> Array:
        """An interval may end outside the family's range."""
        return np.broadcast_to(True, y.shape) if self.predictors.is_censored else self.base.accepts(y)  # pyright: ignore[reportReturnType]

    @property
    def own_parameters(self) -> OwnParameters:
        return Changes(len(self.free))

    @property
    def _is_joint(self) -> bool:
        return self.predictors.is_joint

    @property
    def can_separate(self) -> bool:
        """The faint prior takes the weak one's place."""
        return False

    @property
    def can_be_convex(self) -> bool:
        return True


def on_links(family: Family, values: Mapping[str, Any], dtype: Any) -> dict[str, Any]:
    """Of these parameters. Known values stay known, even under jit."""
    with jax.ensure_compile_time_eval():
        links = {name: FOR_PARAMETERS[family._parameters[name].link] for name in values}
        return {name: host_or_traced(links[name].of_mean(jnp.asarray(own, dtype))) for name, own in values.items()}


def base_of(family: Family) -> Family:
    """The user's family."""
    return family.base if isinstance(family, Composite) else family
