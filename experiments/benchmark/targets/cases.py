"""Who runs on what, and the rows that are reported, with their targets."""

from typing import NamedTuple

from ...published import UNCROSSED
from ..cases import CASES as BENCHMARK

FIRST_COMMIT = "4c22664"
NOW, FILLED, FIRST = "mhglm", "mhglm, cache filled", "first release"
LIMIT = 600  # seconds for one call, far beyond the slowest


class Case(NamedTuple):
    work: str  # what a worker of either release is told to be
    contestants: tuple[str, ...]  # `FILLED` must follow `NOW`, which fills its cache
    workload: tuple[str, str, int] | None = None
    models: int = 0  # if any, a process fits this many different ones


_BOTH, _REPLICATES = (NOW, FIRST), BENCHMARK["replicates"][:3]

CASES = {
    "published": Case("job published", (NOW, FILLED, FIRST), models=len(UNCROSSED)),
    **{name: Case(f"job compile {name}", _BOTH, _REPLICATES) for name in ("jit", "vmap", "grad")},
    "bootstrap": Case("job bootstrap 1000", _BOTH, BENCHMARK["sleepstudy"][:3]),
    "replicates": Case("mhglm refined vmap", (NOW, "glmm"), ("replicates", "binomial", 10**7)),
    # Last, as it alone needs no quiet machine.
    "varied": Case("job varied {seed}", (NOW,), models=500),
}
QUICK = {
    name: case._replace(
        work=case.work.replace("bootstrap 1000", "bootstrap 10"),
        workload=case.workload and (*case.workload[:2], min(case.workload[2], 3000)),
        models=min(case.models, 2),
    )
    for name, case in CASES.items()
}


class Row(NamedTuple):
    title: str
    case: str
    against: str
    target: int  # how many times faster mhglm should be
    ours: str = NOW


ROWS = (
    Row(f"{len(UNCROSSED)} published models in one process", "published", FIRST, 3),
    Row("the same, with mhglm's cache filled", "published", FIRST, 10, ours=FILLED),
    Row("tracing and compiling `jit` of a logistic fit", "jit", FIRST, 3),
    Row("tracing and compiling `jit(vmap)`", "vmap", FIRST, 3),
    Row("tracing and compiling `jit(grad)`", "grad", FIRST, 3),
    Row("sleepstudy's first `confint(bootstrap=1000)`", "bootstrap", FIRST, 3),
    Row("10,000 vmapped replicates, with compilation", "replicates", "glmm", 2),
)
