"""The base of all fitting methods, and how they are found by name."""

import abc
import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax

from .arguments import is_count
from .status import InputError

if TYPE_CHECKING:
    from .basis import Setting
    from .engines import Engine
    from .report import Fitted

# The baselines are imported only when they are asked for: they bring in Optax.
_HOMES = {
    "moments": ("core.moments", "Moments"),
    "refined": ("core.refine", "Refined"),
    "laplace": ("baselines", "Laplace"),
    "pql": ("baselines", "PQL"),
    "sgd": ("baselines", "SGD"),
    "split": ("baselines", "Split"),
}
METHOD_NAMES = tuple(_HOMES)


@dataclass(frozen=True)
class Method(abc.ABC):
    name: ClassVar[str]
    has_likelihood: ClassVar[bool] = True
    takes_mesh: ClassVar[bool] = True
    takes_nesting: ClassVar[bool] = True
    needs_one_program: ClassVar[bool] = False  # whether it can run only on the `Traced` engine

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def fit(self, engine: "Engine", setting: "Setting") -> "Fitted": ...

    def require_counts(self, *names: str, least: int = 1) -> None:
        for name in names:
            if not is_count(getattr(self, name), least):
                raise InputError(f"`{name}` is {getattr(self, name)!r}. Use an integer of at least {least}.")

    def require_choice(self, name: str, *choices: Any) -> None:
        if getattr(self, name) not in choices:
            raise InputError(f"`{name}` is {getattr(self, name)!r}. Use {' or '.join(map(repr, choices))}.")


def method_class(name: Any) -> type[Method]:
    if not isinstance(name, str) or name.lower() not in _HOMES:
        raise InputError(f"`method` is {name!r}. Use one of {', '.join(_HOMES)}, or an object such as mhglm.Moments().")
    module, attribute = _HOMES[name.lower()]
    return getattr(importlib.import_module(f"mhglm.{module}"), attribute)


def as_method(method: Any) -> Method:
    return method if isinstance(method, Method) else method_class(method)()
