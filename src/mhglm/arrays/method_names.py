"""The fitting methods, by name."""

from typing import Any

from mhglm.errors import InputError
from mhglm.methods.base import Method
from mhglm.methods.moments.method import Moments
from mhglm.methods.refined import Refined

_BASELINES = {"laplace": "Laplace", "pql": "PQL", "sgd": "SGD", "split": "Split"}
METHOD_NAMES = ("moments", "refined", *_BASELINES)


def method_class(name: Any) -> type[Method]:
    if not isinstance(name, str) or name.lower() not in METHOD_NAMES:
        names = ", ".join(METHOD_NAMES)
        raise InputError(f"`method` is {name!r}. Use one of {names}, or an object such as mhglm.Moments().")
    if name.lower() not in _BASELINES:
        return Moments if name.lower() == "moments" else Refined
    import mhglm.baselines as baselines  # only when one is asked for: they bring in Optax

    return getattr(baselines, _BASELINES[name.lower()])


def as_method(method: Any) -> Method:
    return method if isinstance(method, Method) else method_class(method)()
