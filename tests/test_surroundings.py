"""Faults around a fit get one clear line."""

import io
import os
import pkgutil
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest

import mhglm
from mhglm.model import archive


@pytest.fixture(scope="module")
def saved(sleep_model, tmp_path_factory):
    sleep_model.save(path := tmp_path_factory.mktemp("saved") / "model")
    return path


def vast_header():
    np.lib.format.write_array_header_1_0(
        out := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**8,)}
    )
    return out.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "method", "declared", "message"),
    [
        ("model.json", lambda old: old + b" " * (60 << 20), zipfile.ZIP_DEFLATED, None, "would unpack to 60 MB"),
        ("fixed.npy", lambda old: old + bytes(60 << 20), zipfile.ZIP_DEFLATED, None, "would unpack to 60 MB"),
        ("model.json", lambda old: old + b" " * (60 << 20), zipfile.ZIP_DEFLATED, 5000, "damaged"),
        ("model.json", lambda old: old + b" " * (30 << 20), zipfile.ZIP_BZIP2, 5000, "compressed in another way"),
        ("fixed.npy", lambda old: vast_header(), zipfile.ZIP_STORED, None, "cut short"),
    ],
    ids=["header", "array", "a false size", "bzip2", "a false shape"],
)
def test_a_file_that_inflates_is_refused_in_little_memory(member, change, method, declared, message, saved, tmp_path):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "model", "w", method) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
        new.getinfo(member).file_size = declared or new.getinfo(member).file_size
    tracemalloc.start()
    try:
        with pytest.raises(mhglm.InputError, match=message):
            mhglm.load(tmp_path / "model")
        assert tracemalloc.get_traced_memory()[1] < 5 << 20
    finally:
        tracemalloc.stop()


def test_whatever_is_saved_is_within_the_limit(tmp_path):
    archive.write(tmp_path / "model", header := b" " * (40 << 20), {})
    assert archive.read(tmp_path / "model") == (header, {})


STALLED_SAVE = """
import os, sys, pathlib
from mhglm.model import archive
os.fsync = lambda _: (print(flush=True), input())
archive.write(pathlib.Path(sys.argv[1]), b"stalled", {})
"""
needs_locks = pytest.mark.skipif(sys.platform == "win32", reason="Windows goes by a file's age")


@needs_locks
@pytest.mark.parametrize("killed", [True, False])
def test_a_save_removes_what_a_killed_one_left_and_spares_a_live_one(killed, tmp_path):
    path, pipes = tmp_path / "model", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    (other := tmp_path / ".notes.partial").touch()
    with subprocess.Popen([sys.executable, "-c", STALLED_SAVE, path], **pipes) as stalled:
        stalled.stdout.readline()
        if killed:
            stalled.kill()
            stalled.wait()
        assert len(list(tmp_path.iterdir())) == 2
        archive.write(path, b"next", {})
        stalled.communicate(None if killed else b"\n")
    assert (stalled.returncode != 0) == killed and set(tmp_path.iterdir()) == {path, other}
    assert archive.read(path)[0] == (b"next" if killed else b"stalled")


@needs_locks
@pytest.mark.parametrize("moment", ["fcntl.flock", "os.replace"])
def test_a_save_survives_another_at_its_worst_moments(moment, tmp_path, monkeypatch):
    call = pkgutil.resolve_name(moment)

    def after_another_save(*arguments):
        monkeypatch.undo()
        archive.write(tmp_path / "model", b"other", {})
        call(*arguments)

    monkeypatch.setattr(moment, after_another_save)
    archive.write(tmp_path / "model", b"own", {})
    assert [archive.read(path)[0] for path in tmp_path.iterdir()] == [b"own"]


def command(tmp_path, *arguments, **options):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    return subprocess.run([sys.executable, "-m", "mhglm", *arguments], env=environment, text=True, **options)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("arguments", [["summary", "MODEL"], ["predict", "MODEL", "-"], ["--help"]], ids=" ".join)
def test_a_full_disk_under_standard_output(arguments, saved, sleepstudy, tmp_path):
    arguments = [saved if argument == "MODEL" else argument for argument in arguments]
    with open("/dev/full", "w") as full:
        rows = sleepstudy.sample(2000, replace=True).to_csv()
        done = command(tmp_path, *arguments, input=rows, stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2
    assert done.stderr == "mhglm: error: Standard output cannot be written: No space left on device.\n"


def test_rows_come_through_a_pipe(saved, sleepstudy, sleep_model, tmp_path):
    done = command(tmp_path, "predict", saved, "-", input=sleepstudy.to_csv(), capture_output=True)
    np.testing.assert_allclose(np.array(done.stdout.split()[1:], float), sleep_model.fitted())


FORKING = """
import os, signal, sys, warnings
import jax, numpy as np
warnings.simplefilter("ignore")
if sys.argv[1] == "before":
    import mhglm

def in_a_child(*calls):
    if not (child := os.fork()):
        signal.alarm(100)
        import mhglm
        y, g = np.sin(np.arange(40.0)), np.arange(40) % 5
        table, data = {"y": y, "g": g, "Days": g, "Subject": g}, mhglm.group(np.ones((40, 1)), (0,), y, g, 5)
        model = mhglm.load(sys.argv[2])
        for call in calls:
            try:
                print(len(eval(call)), flush=True)
            except mhglm.InputError as error:
                print("spawn" in str(error), flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

in_a_child("mhglm.estimate(data, method='moments').random")
jax.devices()
in_a_child("mhglm.fit('y ~ (1 | g)', table)", "mhglm.estimate(data)", "mhglm.summarize(data)", "model.predict(table)")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a fork that came before the import")
@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_fork_is_refused_only_where_jax_would_hang(imported, saved):
    done = subprocess.run([sys.executable, "-c", FORKING, imported, saved], capture_output=True, text=True)
    assert done.stdout.split() == ["5", "True", "True", "True", "40"], done.stderr
