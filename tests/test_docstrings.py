"""Every public name explains itself, its types can be imported, and its examples give what they show."""

import dataclasses
import doctest
import inspect
import re
import typing

import numpy as np
import pytest

import mhglm

EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mhglm, mhglm.baselines, mhglm.nn, mhglm.simulate)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# How a method fits, and a family's ties to the methods, are the library's own.
INTERNAL = {"Method.fit", "Family.functions", "Family.own_parameters"}


def members(kind):
    for name, member in vars(kind).items():
        function = getattr(member, "fget", getattr(member, "func", member))
        overrides = any(name in vars(base) for base in kind.__mro__[1:])
        if not name.startswith("_") and inspect.isfunction(function) and not overrides:
            yield f"{kind.__name__}.{name}", function


PUBLIC = EXPORTED | {
    name: function
    for kind in filter(inspect.isclass, EXPORTED.values())
    for name, function in members(kind)
    if name not in INTERNAL
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if not inspect.isclass(value)}
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def test_every_public_name_has_a_docstring():
    assert {"mhglm.fit", "Model.predict", "Estimate.predict", "Summaries.rank"} <= set(PUBLIC)
    assert [
        name for name, value in PUBLIC.items() if not value.__doc__ or value.__doc__.startswith(f"{value.__name__}(")
    ] == []


def test_every_argument_and_result_is_explained():
    missing = []
    for name, value in PUBLIC.items():
        if name.startswith("Family.") or value is mhglm.Grouped:  # formulas that the class explains; private fields
            continue
        if name in FUNCTIONS:
            arguments = [argument for argument in inspect.signature(value).parameters if argument != "self"]
        else:
            arguments = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        missing += [
            (name, word) for word in arguments if word[0] != "_" and not re.search(rf"\b{word}\b", value.__doc__)
        ]
        if name in FUNCTIONS and name in EXPORTED and "Returns:" not in value.__doc__:
            missing.append((name, "Returns:"))
    assert missing == []


def classes_in(hint):
    if inspect.isclass(hint):
        yield hint
    for part in typing.get_args(hint):
        yield from classes_in(part)


def test_the_types_in_public_signatures_are_exported():
    found = {
        kind
        for function in FUNCTIONS.values()
        for hint in function.__annotations__.values()
        for kind in classes_in(hint)
    }
    ours = {kind for kind in found if kind.__module__.startswith("mhglm")}
    assert {mhglm.Grouped, mhglm.Summaries, mhglm.Method} <= ours
    assert ours - set(EXPORTED.values()) == set()


def test_the_main_names_have_examples():
    main = "fit load compare group group_padded estimate condition summarize bootstrap"
    main += " Model Estimate Family Refined Moments nn.HierarchicalHead"
    assert {f"mhglm.{name}" for name in main.split()} - set(WITH_EXAMPLES) == set()


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples(name, sleepstudy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"mhglm": mhglm, "np": np, "sleepstudy": sleepstudy}
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0
