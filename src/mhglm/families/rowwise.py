"""A user's function of one row, on arrays of rows; and its first two derivatives, whichever modes JAX has for it."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from mhglm.errors import InputError
from mhglm.families.calculus import Jet, jet_of, with_partials
from mhglm.linalg.dense import dot, epsilon
from mhglm.runtime.hoisting import Hoisted, hoisted

_LEAST_SIZE = 1e-2  # A difference's step is ε^¼ of its argument, or of this if the argument is nearer to zero.


class RowFunction(eqx.Module):
    """Its arguments are by name. Each has the shape that it has for one row, after any axes of rows."""

    function: Hoisted
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __call__(self, arguments: Mapping[str, Any]) -> Array:
        return self._over_rows(self.function, arguments)

    @property
    def has_loop(self) -> bool:
        return not self.function.trace.primitives.isdisjoint(("while", "custom_vjp_call"))

    def jet(self, arguments: Mapping[str, Any], by: Sequence[str]) -> Jet:
        """With its derivatives by these arguments, which are numbers."""
        if not self.has_loop:
            return jet_of(
                lambda *own: self({**arguments, **dict(zip(by, own, strict=True))}), [arguments[k] for k in by]
            )
        names = [name for name, _ in self.shapes]
        of_a_row = partial(_jet_of_a_loop, self.function, tuple(map(names.index, by)))
        return self._over_rows(of_a_row, arguments)

    def _over_rows(self, function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
        """An argument that is the same for all rows is worked on once."""
        values = [jnp.asarray(arguments[name]) for name, _ in self.shapes]
        rows = [own.shape[: own.ndim - len(shape)] for own, (_, shape) in zip(values, self.shapes, strict=True)]
        whole = np.broadcast_shapes(*rows)
        for k, (own, (_, shape)) in enumerate(zip(rows, self.shapes, strict=True)):
            values[k] = jnp.broadcast_to(values[k], (*whole, *shape)) if own else values[k]
        for _ in whole:
            function = jax.vmap(function, [0 if own else None for own in rows])
        return function(*values)


def row_function(
    function: Callable[..., Any], shapes: Mapping[str, tuple[int, ...]], dtype: Any, title: str, sources: Sequence[Any]
) -> RowFunction:
    """`function` takes a dict. It may be written for one row, or for arrays of them: it then gets an array of one."""

    def traced(axes: tuple[int, ...]) -> Hoisted:
        def of_a_row(*values: Array) -> Array:
            arguments = (own.reshape(axes + own.shape) for own in values)
            found = jnp.asarray(function(dict(zip(shapes, arguments, strict=True))))
            if found.size != 1:
                raise InputError(f"{title} gives an array of shape {found.shape} for one row. It must give one number.")
            return found.reshape(()).astype(dtype)

        return hoisted(of_a_row, [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes.values()], sources)

    errors = []
    for axes in ((), (1,)):
        try:
            return RowFunction(traced(axes), tuple(shapes.items()))
        except InputError:
            raise
        except Exception as error:  # It is the user's own code.
            errors.append(error)
    cause = f"{type(errors[0]).__name__}: {str(errors[0]).strip().splitlines()[0] if str(errors[0]).strip() else ''}"
    raise InputError(
        f"{title} cannot be computed from {', '.join(f'`{name}`' for name in shapes)}. Write it in JAX, with "
        f"`jax.numpy` for NumPy and `jnp.where` for `if`. It raised {cause}"
    ) from errors[0]


def with_its_keywords(function: Callable[..., Any], *arguments: Any, keywords: Mapping[str, Any]) -> Any:
    """The function's value. It gets only the keywords that it names, or all if it takes any."""
    known = inspect.signature(function).parameters
    takes_all = any(own.kind is own.VAR_KEYWORD for own in known.values())
    return function(*arguments, **{name: value for name, value in keywords.items() if takes_all or name in known})


# A loop, such as a solver of differential equations, has derivatives in one mode only, and in reverse mode no second
# ones. What JAX cannot give is by central differences of the gradient.


def _gradient(function: Hoisted, inputs: Sequence[Array], by: Sequence[int]) -> tuple[Array, ...]:
    """`inputs` are the arguments, and then the constants."""
    count = len(inputs) - len(function.constants)
    mode = jax.grad if "custom_vjp_call" in function.trace.primitives else jax.jacfwd
    return mode(lambda *own: Hoisted(function.trace, list(own[count:]))(*own[:count]), tuple(by))(*inputs)


def _gradients_around(
    function: Hoisted, inputs: Sequence[Array], moved: Sequence[int], moves: np.ndarray, by: Sequence[int]
) -> tuple[tuple[Array, ...], Array]:
    """After each row of `moves`, which counts steps of the `moved` inputs; and the lengths of those steps."""
    point = jnp.stack([inputs[k] for k in moved])
    steps = epsilon(point) ** 0.25 * jnp.maximum(jnp.abs(point), _LEAST_SIZE)

    def after(move: Any) -> tuple[Array, ...]:
        changed = dict(zip(moved, point + move * steps, strict=True))
        return _gradient(function, [changed.get(k, own) for k, own in enumerate(inputs)], by)

    return jax.vmap(after)(moves.astype(point.dtype)), steps


def _jet_of_a_loop(function: Hoisted, by: tuple[int, ...], *arguments: Array) -> Jet:
    without_constants: Any = [None] * len(function.constants)
    inputs = *arguments, *function.constants
    value, first, second = _differenced(Hoisted(function.trace, without_constants), by, *inputs)
    return Jet(value, list(first), list(map(list, second)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differenced(function: Hoisted, by: tuple[int, ...], *inputs: Array) -> tuple[Array, Array, Array]:
    count, unit = len(inputs) - len(function.constants), np.eye(len(by))
    whole = Hoisted(function.trace, list(inputs[count:]))
    if forward := whole.for_forward_mode():

        def at(point: Array) -> Array:
            moved = dict(zip(by, point, strict=True))
            return forward(*(moved.get(k, own) for k, own in enumerate(inputs[:count])))

        (value, first), (_, second) = with_partials(partial(with_partials, at), jnp.stack([inputs[k] for k in by]))
        return value, first, second
    gradients, steps = _gradients_around(function, inputs, by, np.vstack([0 * unit[0], unit, -unit]), by)
    at_the_point, above, below = jnp.split(jnp.stack(gradients, axis=1), [1, 1 + len(by)])
    second = (above - below) / (2 * steps[:, None])
    return whole(*inputs[:count]), at_the_point[0], (second + second.T) / 2


@partial(_differenced.defjvp, symbolic_zeros=True)
def _(function: Hoisted, by: tuple[int, ...], inputs: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The change of the function along the tangent, and the differences of that change."""
    changing, unit = [k for k, own in enumerate(tangents) if not isinstance(own, SymbolicZero)], np.eye(len(by))
    signs = list(itertools.product((1, -1), repeat=2))
    corners = [(a * first + b * second) / 2 for first in unit for second in unit for a, b in signs]
    gradients, steps = _gradients_around(function, inputs, by, np.vstack([0 * unit[0], corners]), changing)
    changes = sum(
        dot(own.reshape(len(own), -1), tangents[k].ravel()) for k, own in zip(changing, gradients, strict=True)
    )
    around = jnp.asarray(changes)[1:].reshape(len(by), len(by), len(signs))
    first = jnp.diagonal(around[..., 0] - around[..., -1]) / (2 * steps)
    second = dot(around, np.prod(signs, axis=1).astype(steps.dtype)) / jnp.outer(steps, steps)
    return _differenced(function, by, *inputs), (jnp.asarray(changes)[0], first, second)
