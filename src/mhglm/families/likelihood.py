"""A user's own log density."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.base import Density, with_values
from mhglm.families.calculus import with_two_slopes
from mhglm.families.parameters import Parameter
from mhglm.families.rowwise import RowFunction, row_function, with_its_keywords
from mhglm.pickling import by_value, restore
from mhglm.runtime.hoisting import Identical
from mhglm.runtime.tracing import is_traced

_ARGUMENTS = {"mean": "eta", "variance": "eta", "sample": "key, eta", "cdf": "y, eta"}
_NEEDED_FOR = {
    "mean": 'predictions and residuals on the scale of the response; kind="link" needs none',
    "variance": "Pearson's residuals and predictive variances",
    "sample": "simulation, the bootstrap, power and intervals for an observation",
    "cdf": "quantile residuals",
}


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, init=False, repr=False, eq=False)  # A stored program is named by the fields of its arguments.
class Likelihood(Density, has_leaves=True):
    """A family from any log density of one row, written in JAX. It must be smooth, but need not be log-concave.

    It is a pytree whose leaves are its parameters, so `grad` reaches them, and a new value compiles nothing. A weight
    counts a row so many times, and its `link` is the identity. Each function takes the parameters that it names.

    Args:
        log_prob: `log_prob(y, eta, **parameters)`, for one response and its linear predictor.
        mean, variance: `mean(eta, **parameters)`, and likewise, for what needs the response's moments.
        sample: `sample(key, eta, **parameters)` draws one response.
        cdf: `cdf(y, eta, **parameters)` of a continuous response, for quantile residuals.
        **parameters: where a fit starts each parameter, and the values that `condition` takes by default. Each is a
            number or an array, and may take any real value, so give a scale by its logarithm.

    Raises:
        InputError: if a function is not callable, or a parameter is not finite. A call that needs one of the optional
            functions raises it without that.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jax.scipy.stats import logistic
        >>> density = lambda y, eta, log_scale: logistic.logpdf(y, eta, jnp.exp(log_scale))
        >>> family = mhglm.Likelihood(density, log_scale=0.0)
        >>> model = mhglm.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, family)
        >>> round(model.parameters["log_scale"], 1)
        2.8
    """

    name: ClassVar = "likelihood"
    links: ClassVar = ("identity",)

    link: str = field(default="identity", init=False)
    _functions: Mapping[str, Any] = field(init=False)
    _shapes: Mapping[str, tuple[int, ...]] = field(init=False)
    _values: Mapping[str, Any] = field(init=False)  # None in the copy that an `Estimate` holds
    _traced: RowFunction | None = None

    def __init__(
        self,
        log_prob: Callable[..., Any],
        /,
        *,
        mean: Callable[..., Any] | None = None,
        variance: Callable[..., Any] | None = None,
        sample: Callable[..., Any] | None = None,
        cdf: Callable[..., Any] | None = None,
        **parameters: Any,
    ) -> None:
        functions = {"log_prob": log_prob, "mean": mean, "variance": variance, "sample": sample, "cdf": cdf}
        for name, function in functions.items():
            if not callable(function) and (function is not None or name == "log_prob"):
                raise InputError(f"`{name}` is {function!r:.60}. Pass a function; a parameter cannot have that name.")
        if taken := {"y", "eta", "key"} & set(parameters):
            raise InputError(f"`{taken.pop()}` is an argument of the functions, so a parameter cannot have that name.")
        values = {name: _as_start(name, value) for name, value in parameters.items()}
        functions = {name: function for name, function in functions.items() if function is not None}
        vars(self).update(_functions=functions, _shapes={k: np.shape(v) for k, v in values.items()}, _values=values)

    @property
    def parameters(self) -> dict[str, Any]:
        """Its leaves, by name. Each is an attribute too."""
        return dict(self._values)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_values", ()):
            raise AttributeError(f"The Likelihood has no {name!r}.")
        return self._values[name]

    def __repr__(self) -> str:
        name = getattr(self._functions.get("log_prob"), "__name__", "...")
        return f"Likelihood({', '.join([name, *(f'{key}={value}' for key, value in self._values.items())])})"

    def _identity(self) -> tuple:
        return tuple((name, Identical(own)) for name, own in self._functions.items()), tuple(self._shapes.items())

    def __eq__(self, other: object) -> bool:
        """Whatever the values of the parameters."""
        return isinstance(other, Likelihood) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __reduce__(self) -> Any:
        functions = {name: by_value(own) for name, own in self._functions.items()}
        return restore, ("Likelihood", {"_functions": functions, "_shapes": self._shapes, "_values": self._values})

    def __copy__(self) -> Self:
        return self.tree_unflatten(self._identity(), [*self._values.values(), self._traced])

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple]:
        """For JAX."""
        children = {**self._values, "_traced": self._traced}
        return [(jax.tree_util.GetAttrKey(name), own) for name, own in children.items()], self._identity()

    @classmethod
    def tree_unflatten(cls, identity: tuple, children: Any) -> Self:
        """For JAX."""
        found, (*values, traced), shapes = object.__new__(cls), children, dict(identity[1])
        functions, values = {name: own.value for name, own in identity[0]}, dict(zip(shapes, values, strict=True))
        vars(found).update(_functions=functions, _shapes=shapes, _values=values, _traced=traced)
        return found

    @property
    def _parameters(self) -> dict[str, Parameter]:
        starts = {
            name: np.zeros(shape) if self._values[name] is None else self._values[name]
            for name, shape in self._shapes.items()
        }
        return {name: Parameter("identity", start) for name, start in starts.items()}

    @property
    def _free_parameters(self) -> dict[str, Parameter]:
        return self._parameters

    def _given(self, values: Mapping[str, Any]) -> Self:
        return with_values(self, _values={name: values.get(name, own) for name, own in self._values.items()})

    def _without_values(self) -> Self:
        return with_values(self, _values=dict.fromkeys(self._shapes), _traced=None)

    def _for_programs(self, dtype: Any) -> Self:
        """With the trace of its density in place of its functions."""
        traced = self._row_function("log_prob", ("y", "eta"), dtype)
        try:
            zeros = {name: jnp.zeros(shape, dtype) for name, shape in traced.shapes}
            jax.eval_shape(lambda: jax.jacfwd(jax.jacfwd(lambda own: traced(zeros | own)))(_but_y(zeros)))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"JAX cannot take two forward derivatives of the log density: {error}") from error
        return with_values(self._without_values(), _functions={}, _traced=traced)

    def _row_function(self, name: str, arguments: tuple[str, ...], dtype: Any) -> RowFunction:
        function, title = self._function(name), "The log density" if name == "log_prob" else f"`{name}`"

        def of_a_row(own: dict[str, Array]) -> Any:
            return with_its_keywords(function, *map(own.pop, arguments), keywords=own)

        return row_function(of_a_row, dict.fromkeys(arguments, ()) | dict(self._shapes), dtype, title, [function])

    def _function(self, name: str) -> Callable[..., Any]:
        if name not in self._functions:
            raise InputError(
                f"This `Likelihood` has no `{name}`, which is needed for {_NEEDED_FOR[name]}. Give it "
                f"`{name}=lambda {', '.join([_ARGUMENTS[name], *self._shapes])}: ...`."
            )
        return self._functions[name]

    def _on_rows(self, name: str, **arguments: Array) -> Array:
        dtype = jnp.result_type(arguments["eta"])
        function = self._traced or self._row_function(name, tuple(arguments), dtype)
        return function({key: jnp.asarray(own, dtype) for key, own in (arguments | dict(self._values)).items()})

    def _log_prob(self, y: Array, eta: Array, weights: Array, dispersion: Any) -> Array:
        return weights * self._on_rows("log_prob", y=y, eta=eta)

    def expected_response(self, eta: Array) -> Array:
        return self._on_rows("mean", eta=eta)

    def variance(self, mean: Array) -> Array:
        return self._on_rows("variance", eta=mean)

    def accepts(self, y: Array) -> Array:
        return np.broadcast_to(True, y.shape)  # pyright: ignore[reportReturnType]

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        function, values = self._function("sample"), {name: jnp.asarray(own) for name, own in self._values.items()}
        by_row = {name: own.ravel() for name, own in values.items() if own.ndim > len(self._shapes[name])}

        def one(key: PRNGKeyArray, eta: Array, own: dict[str, Array]) -> Array:
            if (drawn := jnp.asarray(with_its_keywords(function, key, eta, keywords=values | own))).size != 1:
                raise InputError(
                    f"`sample` gives an array of shape {drawn.shape} for one row. It must give one number."
                )
            return drawn.astype(mean.dtype)

        return jax.vmap(one)(jax.random.split(key, mean.size), mean.ravel(), by_row).reshape(mean.shape)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        lower = self._on_rows("cdf", y=y, eta=mean)
        return lower, 1 - lower

    def information(self, eta: Array) -> Array:
        return jnp.maximum(-with_two_slopes(lambda own: self.kernel(self.expected_response(eta), own), eta)[2], 0)


def _but_y(arguments: dict[str, Array]) -> dict[str, Array]:
    return {name: own for name, own in arguments.items() if name != "y"}


def _as_start(name: str, value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(np.nan if isinstance(value, str) or value is None else value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not (array.size and np.isfinite(array).all()):
        raise InputError(
            f"The parameter `{name}` is {value!r:.60}. Give its start: a finite number, or an array of them."
        )
    return float(array) if isinstance(value, numbers.Real) else array
