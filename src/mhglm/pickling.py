"""Pickles that outlive the layout of the source.

A new pickle names only `restore`, which must stay here for good, and the names of classes and their fields. A pickle
of the first release names modules that are gone, and finds stand-ins for them.

When a class moves, change `_HOMES`. When it is renamed, add it to `_RENAMED`. A new field needs a default.
"""

import copyreg
import dataclasses
import importlib
import pickle
import sys
import types
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

_HOMES = {  # of the names that `mhglm` does not export
    "data.crossing": "Crossing",
    "data.structure": "Structure",
    "data.tiles": "Shard Tree",
    "families.censoring": "Censoring",
    "families.predictors": "Predictors",
    "lmm.solver": "Effects",
    "methods.moments.group_fits": "Tally",
    "methods.sensitivity": "Adjustment",
    "baselines.laplace": "Laplace",
    "baselines.pql": "PQL",
    "baselines.sgd": "SGD",
    "baselines.split": "Split",
    "formula.design": "Design DesignColumn RandomDesign",
    "formula.nesting": "Groups",
    "formula.parsing": "Formula Predictor RandomTerm",
    "formula.response": "Response",
    "formula.rows": "ModelMatrices Omitted",
    "formula.syntax": "Argument Call Literal Name Operation",
    "inference.fingerprint": "Fingerprint",
    "arrays.lanes": "Averages",
    "model.batches": "Absent Batch",
    "model.record": "Digest Record Training",
    "model.summary": "Summary",
    "formula.means": "Expression",
    "runtime.hoisting": "Identical",
    "nn": "HierarchicalHead",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
_RENAMED = {"Rows": "ModelMatrices"}
_FIRST_RELEASE = {
    "core": "estimation families family group_fits grouping moments refine report resampling result status structure "
    "summaries tiles",
    "tables": "comparison design fitting formula model nesting record response rows storage summary syntax",
}


def restore(name: str, fields: dict[str, Any]) -> Any:
    """An object of the class of this name."""
    kind = _find(name)
    if issubclass(kind, tuple):
        return kind(**fields)
    value = kind(fields.pop("text")) if issubclass(kind, str) else object.__new__(kind)
    vars(value).update(fields)
    return value


def stable_pickle(kind: _Class) -> _Class:
    """Makes an exported class, or one of `_HOMES`, pickle through `restore`. A user's subclass pickles as usual."""
    copyreg.pickle(kind, lambda value: (restore, (kind.__name__, _fields(value))))
    return kind


def by_value(function: Any) -> Any:
    """For a pickle: a user's function, with its code if it has no name that could be imported, as a lambda has none."""
    return _Pickled(function) if "<" in getattr(function, "__qualname__", "") else function


@dataclasses.dataclass(frozen=True)
class _Pickled:
    function: Any

    def __reduce__(self) -> Any:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.function),)


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: _with_code(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, str):
        return {"text": str(value), **vars(value)}
    return value._asdict() if hasattr(value, "_asdict") else dict(vars(value))


def _with_code(value: Any) -> Any:
    """A field may be a user's function, or a dict of them."""
    if isinstance(value, dict) and any(map(callable, value.values())):
        return {name: by_value(own) for name, own in value.items()}
    return by_value(value)


def _find(name: str) -> Any:
    name = _RENAMED.get(name, name)
    home = importlib.import_module(f"mhglm.{_HOME_OF[name]}" if name in _HOME_OF else "mhglm")
    if name not in _HOME_OF and name not in home.__all__:
        raise AttributeError(f"This mhglm has no {name!r}. If a pickle names it, a newer mhglm wrote that.")
    return getattr(home, name)


class _StandIn(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        return _find(name)


for _package, _modules in _FIRST_RELEASE.items():
    for _name in (f"mhglm.{_package}", *(f"mhglm.{_package}.{module}" for module in _modules.split())):
        sys.modules.setdefault(_name, _StandIn(_name))
