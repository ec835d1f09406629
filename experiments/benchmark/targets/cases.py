"""Who runs on what, and the rows that are reported, with their targets."""

from typing import NamedTuple

from ..cases import CASES as BENCHMARK
from ..cases import REFINED
from .published import MODELS

FIRST_COMMIT = "4c22664"
NOW, FILLED, FIRST = "mhglm", "mhglm, cache filled", "first release"
LIMIT = 600  # seconds for one call: five times the slowest, which is glmm's on 1e6 logistic rows
_TURNS = 3  # the fewest with a median that drops an outlier


class Case(NamedTuple):
    work: str  # what a worker of either release is told to be
    contestants: tuple[str, ...]  # `FILLED` must follow `NOW`, which fills its cache
    workload: tuple[str, str, int] | None = None
    warm: bool = False  # whether the call is repeated
    repeated: tuple[str, ...] = ()  # contestants so quick that one process says little
    models: int = 0  # if any, a process fits this many different ones

    @property
    def turns(self) -> list[str]:
        return [*self.contestants, *self.repeated * (_TURNS - 1)]


_BOTH, _VMAP = (NOW, FIRST), "mhglm refined vmap"
_REPLICATES, _LOGISTIC, _LINEAR = (BENCHMARK[name][:3] for name in ("replicates", "logistic 1e6", "linear 1e6"))

CASES = {
    "published": Case("job published", (NOW, FILLED, FIRST), models=len(MODELS)),
    **{name: Case(f"job compile {name}", _BOTH, _REPLICATES) for name in ("jit", "vmap", "grad")},
    "bootstrap": Case("job bootstrap 1000", _BOTH, BENCHMARK["sleepstudy"][:3]),
    "replicates-1e3": Case(_VMAP, (*_BOTH, "glmm"), _REPLICATES, warm=True),
    "replicates-1e4": Case(_VMAP, (NOW, "glmm"), ("replicates", "binomial", 10**7)),
    "logistic": Case(REFINED, (*_BOTH, "glmm"), _LOGISTIC, warm=True, repeated=(NOW,)),
    "linear": Case(REFINED, (*_BOTH, "mixedlm-rs"), _LINEAR, warm=True, repeated=(NOW, "mixedlm-rs")),
    "small-groups": Case(REFINED, (*_BOTH, "glmm"), BENCHMARK["small groups"][:3], warm=True, repeated=(NOW, "glmm")),
    # Last, as it alone needs no quiet machine.
    "varied": Case("job varied {seed}", (NOW,), models=500),
}
QUICK = {
    name: case._replace(
        work=case.work.replace("bootstrap 1000", "bootstrap 10"),
        workload=case.workload and (*case.workload[:2], min(case.workload[2], 3000)),
        repeated=(),
        models=min(case.models, 2),
    )
    for name, case in CASES.items()
}


class Row(NamedTuple):
    title: str
    case: str
    against: str
    target: int  # how many times faster mhglm should be
    measure: str = "first"
    ours: str = NOW


ROWS = (
    Row(f"{len(MODELS)} published models in one process", "published", FIRST, 3),
    Row("the same, with mhglm's cache filled", "published", FIRST, 10, ours=FILLED),
    Row("tracing and compiling `jit` of a logistic fit", "jit", FIRST, 3),
    Row("tracing and compiling `jit(vmap)`", "vmap", FIRST, 3),
    Row("tracing and compiling `jit(grad)`", "grad", FIRST, 3),
    Row("sleepstudy's first `confint(bootstrap=1000)`", "bootstrap", FIRST, 3),
    Row("1,000 vmapped replicates, warm", "replicates-1e3", "glmm", 3, "warm"),
    Row("10,000 vmapped replicates, with compilation", "replicates-1e4", "glmm", 2),
    Row("logistic, 1e6 rows, warm", "logistic", "glmm", 300, "warm"),
    Row("logistic, 1e6 rows, cold process", "logistic", "glmm", 30, "process"),
    Row("linear, 1e6 rows, warm", "linear", "mixedlm-rs", 6, "warm"),
    Row("1e6 binary rows in 400,000 groups, warm", "small-groups", "glmm", 7, "warm"),
)
