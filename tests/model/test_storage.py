"""Saved models."""

import io
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import PEERS, REFERENCE

import mhglm

FORMULA = "count ~ poly(x, 2) + C(kind, contr.sum) + bs(w, df=4) + offset(log(n)) + (scale(x) || day) + (1 | day:part)"


def table():
    frame, rows = pd.DataFrame(PEERS["mixed"]), np.arange(480)
    days = pd.to_datetime(frame["g"] // 2, unit="D", utc=True)
    return frame.assign(
        kind=np.array(list("abc"))[rows % 3], w=np.sin(rows), n=1 + rows % 2, day=days, part=frame["g"] % 2 + 2**60
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model, path = (mhglm.fit(FORMULA, table(), "negative_binomial"), tmp_path_factory.mktemp("models") / "model")
    model.save(path)
    return model, path


@pytest.mark.slow
def test_another_process_predicts_identically(saved, tmp_path):
    model, path = saved
    new = table().head(50).assign(x=lambda frame: frame["x"] * 1.3, part=[2**60, 5] * 25)
    new.to_parquet(tmp_path / "new.parquet")
    script = (
        "import sys, mhglm; m = mhglm.load(sys.argv[1]); "
        "print(m.predict_interval(sys.argv[2]).to_numpy().tolist()); print(m.summary())"
    )
    found, summary = subprocess.check_output(
        [sys.executable, "-c", script, path, tmp_path / "new.parquet"], text=True
    ).split("\n", 1)
    assert json.loads(found) == model.predict_interval(new).to_numpy().tolist()
    assert summary.strip() == model.summary()


def test_a_loaded_model_is_whole_but_for_its_rows(saved, tmp_path):
    model, loaded = saved[0], mhglm.load(saved[1])
    pd.testing.assert_frame_equal(loaded.tidy(), model.tidy())
    pd.testing.assert_series_equal(loaded.icc(), model.icc())
    for name, effects in model.ranef().items():
        assert loaded.ranef()[name].index.tolist() == effects.index.tolist()
        np.testing.assert_array_equal(loaded.ranef()[name], effects)
    assert (loaded.family, loaded.method, loaded.shape) == (model.family, model.method, model.shape)
    assert all(480 not in getattr(array, "shape", ()) for array in np.load(saved[1]).values())
    with pytest.raises(mhglm.InputError, match="without the fitted rows"):
        loaded.residuals()
    loaded.save(tmp_path / "again")
    assert mhglm.load(tmp_path / "again").summary() == model.summary()


def test_format_version_1_opens_for_good():
    """Never write these two files again."""
    model, expected = (
        mhglm.load(REFERENCE / "version-1.mhglm"),
        json.loads((REFERENCE / "version-1.json").read_text()),
    )
    np.testing.assert_allclose(model.predict_interval(table().head(5), df=None), expected["predictions"], rtol=1e-12)
    np.testing.assert_allclose(model.tidy(df=None)["estimate"], expected["estimates"], rtol=1e-12)
    assert model.formula == FORMULA and "groups: day, 21; day:part, 40" in model.summary()


def rewritten(path, header=(), **members):
    out = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(out, "w") as new:
        members["model.json"] = json.dumps(json.loads(old.read("model.json")) | dict(header))
        for name in old.namelist():
            new.writestr(name, members.get(name.removesuffix(".npy"), old.read(name)))
    return out.getvalue()


def npy(array):
    np.save(out := io.BytesIO(), array)
    return out.getvalue()


DAMAGE = {
    "cut short": (lambda path: path.read_bytes()[:-200], "damaged"),
    "empty": (lambda path: b"", "not a saved"),
    "foreign": (lambda path: npy(np.ones(3)), "not a saved"),
    "newer": (lambda path: rewritten(path, {"version": 5}), "Upgrade mhglm"),
    "other shapes": (lambda path: rewritten(path, fixed=npy(np.ones(2))), "do not match"),
    "fractional groups": (lambda path: rewritten(path, **{"0/members": npy(np.full((21, 1), 0.5))}), "no label"),
    "pickled array": (lambda path: rewritten(path, fixed=npy(np.array([{}]))), "damaged"),
    "unknown function": (
        lambda path: rewritten(path, {"formula": "count ~ print(x) + (1 | day)"}),
        "not a known transform",
    ),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_bad_files_are_refused(name, saved, tmp_path):
    damage, message = DAMAGE[name]
    (tmp_path / "bad").write_bytes(damage(saved[1]))
    with pytest.raises(mhglm.InputError, match=message):
        mhglm.load(tmp_path / "bad")


def test_a_failed_save_leaves_the_old_file(sleep_model, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(mhglm.InputError, match="No space"):
        sleep_model.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_own_functions_cannot_be_saved(sleepstudy, tmp_path):
    def same(values):
        return values

    with pytest.raises(mhglm.InputError, match="your own `same`"):
        mhglm.fit("Reaction ~ same(Days) + (Days | Subject)", sleepstudy).save(tmp_path / "model")
