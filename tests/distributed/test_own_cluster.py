"""The cluster that `fit` starts stays inside the process, and is the fit's alone."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.config
import pytest
from distributed import Client, get_worker
from distributed.comm import inproc
from support import SLEEP, assert_same_model

import mhglm
from mhglm.distributed import workers
from mhglm.distributed.reader import reduce_partitions


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """Every call is recorded and refused, so nothing reaches any address."""
    calls = []

    def refusing(name):
        def refuse(*arguments, **_):
            calls.append((name, arguments))
            raise OSError("no network")

        return refuse

    for name in ("connect", "connect_ex", "bind", "listen", "sendto"):
        monkeypatch.setattr(socket.socket, name, refusing(name))
    for name in ("getaddrinfo", "gethostbyname"):
        monkeypatch.setattr(socket, name, refusing(name))
    monkeypatch.setattr(inproc, "global_manager", manager := inproc.Manager())  # It remembers a look-up.
    monkeypatch.setattr(inproc.InProcBackend, "manager", manager)
    yield
    assert calls == []


def test_two_threads_have_a_cluster_each(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 3)
    first_is_open, second_is_open, first_is_closed = (threading.Event() for _ in range(3))

    def look(opened, awaited):
        with workers.some_client() as (client, _):
            opened.set()
            assert awaited.wait(60)
            ran_on = reduce_partitions([dask.delayed(0)], lambda _: get_worker().address, list)
            assert client.nthreads() == {ran_on: 3}
        first_is_closed.set()
        return ran_on

    with ThreadPoolExecutor() as pool:
        first = pool.submit(look, first_is_open, second_is_open)
        assert first_is_open.wait(60)
        assert look(second_is_open, first_is_closed) != first.result()
    assert dask.config.get("scheduler", None) is None
    with pytest.raises(ValueError, match="No clients"):
        Client.current()


@pytest.mark.slow
def test_two_folders_are_fitted_at_once_and_leave_nothing(sleepstudy, sleep_model, tmp_path, monkeypatch):
    monkeypatch.setattr("partd.File", None)  # That shuffle buffers gigabytes, and keeps no order.
    folders, scratch = [tmp_path / "one", tmp_path / "two"], tmp_path / "scratch"
    scratch.mkdir()
    for folder in folders:
        sleepstudy.to_parquet(folder, partition_cols=["Days"])
    with dask.config.set({"temporary-directory": str(scratch)}), ThreadPoolExecutor() as pool:
        for model in pool.map(lambda folder: mhglm.fit(SLEEP, folder), folders):
            assert_same_model(model, sleep_model)
    assert not list(scratch.glob("mhglm-*"))
