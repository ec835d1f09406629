"""A pickle names nothing that a later layout of the source may move."""

import importlib
import io
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import REFERENCE, assert_same, draw

import mhglm
from mhglm import pickling


def names_in(value):
    found = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in found if name.startswith("mhglm")}


@pytest.mark.parametrize("name", ["linear", "nested", "counts", "moments"])
def test_a_model_names_only_the_entry_point(name):
    model = pickle.loads((REFERENCE / "released" / f"{name}.pickle").read_bytes())
    assert names_in([model, model.summary()]) == {"mhglm.pickling.restore"}


def test_so_do_a_new_fit_and_the_other_public_objects(sleep_model):
    old, data = pickle.loads((REFERENCE / "released" / "arrays.pickle").read_bytes()), draw().grouped()
    sample = mhglm.simulate.linear(jax.random.key(0), 50, num_groups=5, p=2, q=2)
    things = [sleep_model, data, mhglm.estimate(data), mhglm.summarize(data), *old["families"], *old["methods"]]
    assert names_in(things) == {"mhglm.pickling.restore"}
    assert names_in(sample) == {"mhglm.simulate.Sample"}  # a public name
    again = pickle.loads(pickle.dumps(things))
    assert_same(mhglm.estimate(again[1]), again[2], 0)
    np.testing.assert_array_equal(again[0].residuals(), sleep_model.residuals())
    assert again[4:] == things[4:]


def test_every_name_is_at_its_home():
    for home, names in pickling._HOMES.items():
        module = importlib.import_module(f"mhglm.{home}")
        assert {getattr(module, name).__module__ for name in names.split()} == {module.__name__}


def test_an_old_pickle_opens_before_mhglm_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).nobs)"
    old = (REFERENCE / "released" / "nested.pickle").read_bytes()
    assert subprocess.check_output([sys.executable, "-c", script], input=old).split() == [b"600"]


def test_a_class_of_a_later_version_is_named():
    with pytest.raises(AttributeError, match=r"no 'Later'.*newer mhglm"):
        pickling.restore("Later", {})
