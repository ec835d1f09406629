"""The limits of control groups, on files laid out as Linux does."""

import os

import pytest

from mhglm import InputError
from mhglm.formula import limits
from mhglm.runtime import host, threads

PHYSICAL, CORES, NO_LIMIT = 1 << 36, 16, 9223372036854771712
V1 = "5:memory:/slurm/job\n4:cpuset:/other\n3:cpu,cpuacct:/slurm/job\n0::/\n"


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def lay_out(membership, files):
        for name, content in {"self": membership, **files}.items():
            if content is not None:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{content}".rstrip() + "\n")
        host._core_quotas.cache_clear()

    monkeypatch.setattr(host, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(host, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(CORES), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": PHYSICAL // 4096}.get, raising=False)
    yield lay_out
    host._core_quotas.cache_clear()


MACHINES = {
    "no groups": (None, {}, PHYSICAL, CORES),
    "v2, no limit": ("0::/", {"memory.max": "max", "cpu.max": "max 100000"}, PHYSICAL, CORES),
    "v2, a container": ("0::/", {"memory.max": 5000, "cpu.max": "250000 100000"}, 5000, 3),
    "v2, part of a core": ("0::/", {"cpu.max": "10000 100000"}, PHYSICAL, 1),
    "v2, more than there is": ("0::/", {"memory.max": 2 * PHYSICAL, "cpu.max": "6400000 100000"}, PHYSICAL, CORES),
    "v2, limits at each depth": (
        "0::/a/b:c",
        {"a/memory.max": 70, "a/b:c/memory.max": 90, "a/cpu.max": "8 1", "a/b:c/cpu.max": "4 1", "z/memory.max": 1},
        70,
        4,
    ),
    "v1, no limit": (V1, {"memory/memory.limit_in_bytes": NO_LIMIT} | quota("cpu", -1), PHYSICAL, CORES),
    "v1, a container": (V1, {"memory/memory.limit_in_bytes": 5000} | quota("cpu", 200_000), 5000, 2),
    "v1, a job": (
        V1,
        {"memory/slurm/job/memory.limit_in_bytes": 5000, "memory/other/memory.limit_in_bytes": 1}
        | quota("cpu,cpuacct/slurm", 300_000)
        | quota("cpu,cpuacct/slurm/job", -1),
        5000,
        3,
    ),
    "files that make no sense": ("?", {"memory.max": "", "cpu.max": "5 0"}, PHYSICAL, CORES),
}


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_limit_holds(name, machine):
    membership, files, memory, cores = MACHINES[name]
    machine(membership, files)
    assert (host.machine_memory(), threads.cores()) == (memory, cores)


def test_a_model_is_refused_by_its_jobs_memory(machine):
    machine("0::/job", {"job/memory.max": 10**9})
    limits.check_memory(10**6, 10, 100, 2)
    with pytest.raises(InputError, match=r"may use 1\.0 GB"):
        limits.check_memory(10**7, 10, 100, 2)
