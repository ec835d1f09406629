"""The benchmark's page and figure."""

from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from .. import figures, runs
from .cases import COSTS, LOGISTIC, OURS, REFINED, SPEED_UPS, Case, Ratio

Results = dict[tuple[str, str], dict[str, Any]]


def _lookup(results: Results, case: str, contestant: str, measure: str) -> tuple[str, float, bool] | None:
    """Who, the value, and whether it is only a lower bound."""
    wanted = [
        (result["compiling"][1] if measure == "recompile" else result[measure], name, result.get("stopped", False))
        for (own, name), result in results.items()
        # mbest is the moment method, not a likelihood fit.
        if own == case
        and "error" not in result
        and (name == contestant or (contestant == "peer" and not name.startswith(("mhglm", "mbest"))))
    ]
    if not wanted:
        return None
    value, name, stopped = min(wanted)
    return "every peer" if stopped and contestant == "peer" else name, value, stopped


def _ratios(results: Results, ratios: list[Ratio], with_peer: bool) -> list[list[str]]:
    lines = []
    for ratio in ratios:
        if (slow := _lookup(results, *ratio.slow)) and (fast := _lookup(results, *ratio.fast)):
            lines.append([ratio.title, *[slow[0]] * with_peer, "over " * slow[2] + runs.number(slow[1] / fast[1])])
    return lines


def _line(results: Results, case: str, name: str) -> list[str]:
    result, ours = results[case, name], results.get((case, REFINED), {})
    if "error" in result:
        return [case, name, f"failed: {result['error']}", *[""] * 5]
    if result.get("stopped"):
        return [case, name, f"stopped at {result['first']:g}", "", "", "", f"{result['memory']:.2f}", ""]
    gap = ""
    if "fixed" in ours and name != REFINED and np.shape(result["fixed"]) == np.shape(ours["fixed"]):
        gap = f"{np.abs((np.array(result['fixed']) - ours['fixed']) / ours['se']).max():.3f}"
    if result["converged"] < 1:
        name += f" ({result['converged']:.1%} converged)"
    compiling = runs.number(result["compiling"][0]) if result["compiling"][0] is not None else ""
    return [
        case,
        name,
        runs.number(result["first"]),
        compiling,
        runs.number(result["warm"]),
        runs.number(result["process"]),
        f"{result['memory']:.2f}",
        gap,
    ]


def _figure(results: Results, cases: dict[str, Case], path: Path) -> bool:
    figure, (axis,) = figures.panels(1)
    series = {name: case.rows for name, case in cases.items() if name.startswith("logistic")}
    if len(series) < 3:
        return False
    for name in (*OURS, *LOGISTIC):
        done = {rows: results.get((case, name), {}) for case, rows in series.items()}
        if points := [(rows, result["warm"]) for rows, result in done.items() if "fixed" in result]:
            figures.curve(axis, *zip(*points, strict=True), None, name.removesuffix(" arrays"))
    if first := [
        (rows, results[case, REFINED]["first"])
        for case, rows in series.items()
        if "first" in results.get((case, REFINED), {})
    ]:
        figures.curve(axis, *zip(*first, strict=True), None, "mhglm refined, with compilation")
    axis.set(xscale="log", yscale="log", xlabel="rows", ylabel="seconds")
    figures.save(figure, path, "Time to fit the logistic ratings workload")
    return True


def pages(results: Results, cases: dict[str, Case], absent: list[str], path: Path, command: str) -> tuple[str, str]:
    """The ratios, and every run. The figure is written beside `path`."""
    devices = {result["device"] for result in results.values() if "device" in result}
    peers = sorted({name for _, name in results if not name.startswith("mhglm")})
    versions = ", ".join(name if name in ("lme4", "mbest") else f"{name} {metadata.version(name)}" for name in peers)
    origin = (
        f"From `{command}` on {runs.machine()}; JAX's device: {', '.join(devices)}. Peers: {versions or 'none'}."
        + f" Not installed: {', '.join(absent)}." * bool(absent)
        + "\n"
    )
    ratios, parts = [origin], [f"# Benchmark\n\n{origin}"]
    if lines := _ratios(results, SPEED_UPS, True):
        ratios.append(runs.markdown_table(["work", "peer", "times faster"], list(dict.fromkeys(map(tuple, lines)))))
    if lines := _ratios(results, COSTS, False):
        ratios.append(runs.markdown_table(["mhglm against itself", "ratio"], lines))
    if _figure(results, cases, path.with_suffix(".png")):
        parts.append(f"## Time against rows\n\n![]({path.stem}.png)\n")
    header = ["case", "contestant", "first call", "of which compiling", "warm", "process", "GB", "gap"]
    parts.append(
        "## Every run\n\nTimes are seconds. The gap is the largest distance of a fixed effect from `refined`'s, "
        "in standard errors.\n\n" + runs.markdown_table(header, [_line(results, *key) for key in results])
    )
    return "\n".join(ratios), "\n".join(parts)
