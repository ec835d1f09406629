"""Who runs on what, and the ratios that are reported."""

from typing import NamedTuple

MOMENTS, REFINED, TABLE = "mhglm moments arrays", "mhglm refined arrays", "mhglm refined table"
CACHED = f"{TABLE}, cache filled"


class Case(NamedTuple):
    shape: str
    family: str
    rows: int
    contestants: tuple[str, ...]
    limit: float = 15  # seconds for a peer's fit; mhglm gets `OWN_LIMIT`
    repeated: tuple[str, ...] = ()  # contestants that take turns for `ROUNDS` processes each


OWN_LIMIT, ROUNDS = 1800, 5
OURS = (MOMENTS, REFINED)
LOGISTIC, LINEAR = (
    ("glmm", "mixedlm", "lme4", "mbest"),
    ("mixedlm-rs", "glmm", "mixedlm", "lme4", "statsmodels", "mbest"),
)

CASES = {
    "logistic 1e4": Case("ratings", "binomial", 10**4, (*OURS, *LOGISTIC), 30),
    "logistic 1e5": Case("ratings", "binomial", 10**5, (*OURS, "mhglm laplace arrays", "glmm", "mbest"), 60),
    "logistic 1e6": Case(
        "ratings",
        "binomial",
        10**6,
        (*OURS, "mhglm refined float32", "mhglm refined refit", "glmm", "mbest"),
        600,
        OURS,
    ),
    "logistic 1e7": Case("ratings", "binomial", 10**7, (*OURS, TABLE), repeated=OURS),
    "linear 1e6": Case("ratings", "gaussian", 10**6, (*OURS, *LINEAR), 8, (REFINED, "mixedlm-rs")),
    "linear 1e7": Case("ratings", "gaussian", 10**7, (REFINED, TABLE)),
    "sleepstudy": Case(
        "sleepstudy", "gaussian", 180, (TABLE, CACHED, "statsmodels", "lme4"), repeated=(TABLE, CACHED, "statsmodels")
    ),
    "small groups": Case("small-groups", "binomial", 10**6, (REFINED, "glmm", "mixedlm"), 30),
    "wide": Case("wide", "binomial", 10**6, (REFINED, "glmm", "mixedlm"), 40),
    "wide linear": Case("wide", "gaussian", 10**6, (REFINED, "mixedlm-rs", "glmm"), 20),
    "twelve random": Case("twelve-random", "binomial", 10**6, (REFINED, "glmm", "mixedlm"), 20),
    "one giant": Case("one-giant", "binomial", 10**6, (REFINED, "glmm", "mixedlm"), 10),
    "nested": Case("nested", "binomial", 10**6, (REFINED, "glmm", "mixedlm"), 100),
    "innermost": Case("innermost", "binomial", 10**6, (REFINED,)),
    "replicates": Case("replicates", "binomial", 10**6, ("mhglm refined vmap", "glmm", "mixedlm"), 30),
    "parquet 1e7": Case("parquet", "binomial", 10**7, ("mhglm refined dask",)),
    "parquet 1e8": Case("parquet", "binomial", 10**8, ("mhglm refined dask",)),
}
QUICK = {"sleepstudy": Case("sleepstudy", "gaussian", 180, (TABLE, "statsmodels"))}


class Ratio(NamedTuple):
    """`slow` over `fast`. Each is a case, a contestant and a measure; "peer" is the fastest peer."""

    title: str
    slow: tuple[str, str, str]
    fast: tuple[str, str, str]


def _against_peers(title: str, case: str, ours: str = REFINED, measure: str = "warm") -> Ratio:
    return Ratio(title, (case, "peer", measure), (case, ours, measure))


def _growth(
    title: str, ours: str, measure: str, case: str = "logistic", sizes: tuple[str, str] = ("1e7", "1e6")
) -> Ratio:
    return Ratio(title, (f"{case} {sizes[0]}", ours, measure), (f"{case} {sizes[1]}", ours, measure))


SPEED_UPS = [
    _against_peers("logistic, 1e6 rows, moments, warm", "logistic 1e6", MOMENTS),
    _against_peers("logistic, 1e6 rows, refined, warm", "logistic 1e6"),
    _against_peers("logistic, 1e6 rows, refined, cold process", "logistic 1e6", measure="process"),
    _against_peers("linear, 1e6 rows, moments, warm", "linear 1e6", MOMENTS),
    _against_peers("linear, 1e6 rows, refined, warm", "linear 1e6"),
    Ratio("linear, 1e6 rows, moments, warm", ("linear 1e6", "mixedlm-rs", "warm"), ("linear 1e6", MOMENTS, "warm")),
    Ratio("linear, 1e6 rows, refined, warm", ("linear 1e6", "mixedlm-rs", "warm"), ("linear 1e6", REFINED, "warm")),
    _against_peers("logistic, 1e5 rows, laplace, warm", "logistic 1e5", "mhglm laplace arrays"),
    Ratio("sleepstudy, cold process", ("sleepstudy", "statsmodels", "process"), ("sleepstudy", TABLE, "process")),
    Ratio(
        "sleepstudy, process with the cache filled",
        ("sleepstudy", "statsmodels", "process"),
        ("sleepstudy", CACHED, "process"),
    ),
    _against_peers("1e6 binary rows in 400,000 groups, warm", "small groups"),
    _against_peers("50 fixed columns, 1e5 groups, logistic, warm", "wide"),
    _against_peers("50 fixed columns, 1e5 groups, linear, warm", "wide linear"),
    _against_peers("12 random columns, warm", "twelve random"),
    _against_peers("one group with half of the rows, warm", "one giant"),
    _against_peers("three nested factors, warm", "nested"),
    _against_peers("1,000 vmapped replicates, with compilation", "replicates", "mhglm refined vmap", "first"),
    _against_peers("1,000 vmapped replicates, warm", "replicates", "mhglm refined vmap"),
]
COSTS = [
    _growth("time from 1e6 to 1e7 rows, moments", MOMENTS, "warm"),
    _growth("time from 1e6 to 1e7 rows, refined", REFINED, "warm"),
    _growth("memory from 1e6 to 1e7 rows, refined", REFINED, "memory"),
    _growth("time from 1e7 to 1e8 rows of Parquet", "mhglm refined dask", "first", "parquet", ("1e8", "1e7")),
    Ratio(
        "a data frame over arrays, logistic, 1e7 rows",
        ("logistic 1e7", TABLE, "warm"),
        ("logistic 1e7", REFINED, "warm"),
    ),
    Ratio("a data frame over arrays, linear, 1e7 rows", ("linear 1e7", TABLE, "warm"), ("linear 1e7", REFINED, "warm")),
    Ratio("three nested factors over the innermost alone", ("nested", REFINED, "warm"), ("innermost", REFINED, "warm")),
    Ratio(
        "compilation for 10% fewer rows over the first fit",
        ("logistic 1e6", "mhglm refined refit", "recompile"),
        ("logistic 1e6", "mhglm refined refit", "first"),
    ),
]
