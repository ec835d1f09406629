"""Large fits, timed on the device and on all the CPU's cores. Each starts from unsorted rows that are there already."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mhglm

from ..benchmark import workloads
from ..benchmark.data import Data
from ..runs import timed
from .checks import MOST_GAP, Answer, answer_of, fit_replicates, gap, of_power, prepare_many

_MOST_DRAWN = 10**7  # rows. To draw more takes longer than to fit them, so beyond these the groups are repeated.
_TOLERANCE = 0.01  # of a large fit, in standard errors. Each of two may stop so far short, on its own side.
_WARM_RUNS, _MOST_WARM_SECONDS = 5, 3
_FEW_ROWS = 5000  # where a CPU stands in for the device


class Timing(NamedTuple):
    draw: Callable[[str, int, int], Data]
    rows: int
    method: str = "refined"
    precision: str = "float64"


def _ratings(family: str, rows: int, seed: int) -> Data:
    data, copies = workloads.ratings(family, min(rows, _MOST_DRAWN), seed), max(rows // _MOST_DRAWN, 1)
    groups = np.concatenate([data.groups + copy * data.num_groups[0] for copy in range(copies)], axis=-1)
    return data._replace(x=np.tile(data.x, (1, copies, 1)), y=np.tile(data.y, copies), groups=groups)


class Study(NamedTuple):
    """Many responses of one design, which start on the host."""

    prepare: Callable[[int], Callable[[], Answer]]
    rows: int
    count: int


TIMINGS: dict[str, Timing | Study] = {
    "time-logistic-1e7": Timing(_ratings, 10**7),
    "time-replicates": Timing(workloads.replicates, 10**7, precision="float32"),
    "time-moments-1e7": Timing(_ratings, 10**7, "moments"),
    "time-logistic-1e6": Timing(_ratings, 10**6),
    "time-crossed-1e7": Timing(workloads.crossed, 10**7),
    "time-fit_many": Study(partial(prepare_many, "negative_binomial", 240), 240, 20_000),
    "time-power": Study(lambda count: partial(of_power, "binomial", count), 600, 20_000),
    "time-logistic-1e8": Timing(_ratings, 10**8),
}


def _warm(work: Callable[[], Any]) -> float:
    seconds: list[float] = []
    while len(seconds) < _WARM_RUNS and sum(seconds) < _MOST_WARM_SECONDS:
        seconds.append(timed(work)[0])
    return statistics.median(seconds)


@jax.jit
def _read(rows: Any) -> list[jax.Array]:
    return [jnp.sum(values) for values in jax.tree.leaves(rows)]


def _times(data: Data, method: str, after_first: Callable[[], None] | None = None) -> tuple[dict[str, float], Answer]:
    """On the default device, which is the accelerator if `after_first` is given.

    A pass is charged its share of all that `estimate` does.
    """
    if len(data.x) > 1:
        rows = jax.device_put((data.x, data.y, data.groups[:, 0]))
        fit = partial(fit_replicates, *rows)
    else:
        rows = x, y, groups = jax.device_put((data.x[0], data.y[0], list(data.groups[0])))
        z, crossed = [tuple(range(data.q))] * len(groups), len(groups) > 1
        group = partial(mhglm.group, x, z, y, groups, data.num_groups, crossed=crossed)

        def fit() -> mhglm.Estimate:
            return mhglm.estimate(group(), data.family, method)

    jax.block_until_ready(rows)
    cold, found = timed(fit)
    if after_first:
        after_first()
    times = {"cold": cold, "warm": _warm(fit)}
    if after_first and method == "refined":
        alone = times["warm"] if len(data.x) > 1 else _warm(partial(mhglm.estimate, group(), data.family))
        timed(read := partial(_read, rows))
        times |= {"pass": alone / int(np.max(found.steps)), "read": _warm(read)}
    return times, answer_of(found)


def _of_study(
    study: Study, count: int, after_first: Callable[[], None] | None = None
) -> tuple[dict[str, float], Answer]:
    work = study.prepare(count)
    cold, found = timed(work)
    if after_first:
        after_first()
    return {"cold": cold, "warm": _warm(work)}, found


def timing(name: str, device: Any, cpu: Any, wait_for_quiet: Callable[[], None]) -> dict[str, Any]:
    case, is_stand_in = TIMINGS[name], device.platform == "cpu"
    if isinstance(case, Study):
        count = max(_FEW_ROWS // case.rows, 2) if is_stand_in else case.count
        times, rows, precision = partial(_of_study, case, count), case.rows * count, "float64"
    else:
        data = case.draw("binomial", _FEW_ROWS if is_stand_in else case.rows, 0)
        times, rows, precision = partial(_times, data, case.method), data.y.size, case.precision
    with jax.enable_x64(precision == "float64"):
        with jax.default_device(device):
            ours, found = times(wait_for_quiet)
        with jax.default_device(cpu):
            theirs, expected = times()
    peak, distance = (device.memory_stats() or {}).get("peak_bytes_in_use"), gap(found, expected)
    right = distance <= MOST_GAP[precision] + 2 * _TOLERANCE
    facts = {"rows": rows, "precision": precision, "peak": peak, "gap": distance, "right": right}
    return facts | {"device": ours, "cpu": theirs}
