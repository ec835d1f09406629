"""The targets' tables, from a record of each case: its commit, its machine and its contestants' results."""

from importlib import metadata
from typing import Any

import numpy as np

from ...published import UNCROSSED
from ...runs import markdown_table, number
from ..race import is_installed
from .cases import CASES, FIRST, FIRST_COMMIT, NOW, ROWS, Row
from .measuring import Result

Records = dict[str, dict[str, Any]]

_SPANS = 5  # of a series of models: few, so that each holds several rounds of any clearing of programs


def summary(records: Records) -> str:
    results = {case: record["results"] for case, record in records.items()}
    lines = [_target(row, results[row.case]) for row in ROWS if row.case in results]
    programs = [
        [f"`{case}`", who, *(number(result["program"][name]) for name in ("trace", "compile")), f"{fusions:,}"]
        for case in results
        for who, result in results[case].items()
        if (fusions := result.get("program", {}).get("fusions")) is not None
    ]
    missing = [case for case in CASES if case not in records]
    parts = [
        _origin(records),
        lines and markdown_table(["work", NOW, FIRST, "peer", "against", "times faster", "target"], lines),
        programs and markdown_table(["program", "of", "tracing", "compiling", "fusions"], programs),
        "varied" in results and _growth(results["varied"][NOW]),
        missing and f"Cases not yet run: {', '.join(missing)}.\n",
    ]
    return "\n".join(filter(None, parts))


def page(records: Records) -> str:
    measures = ("first", "compile_seconds", "process", "memory")
    lines = [
        [
            case,
            who + _remark(result),
            *(_cell(result, name) for name in measures),
            "" if who == NOW else _gap(result, record["results"][NOW]),
        ]
        for case, record in records.items()
        for who, result in record["results"].items()
    ]
    header = ["case", "contestant", "first call", "of it, compilation", "process", "GB", "gap"]
    parts = [
        f"# Time to a first result\n\n{summary(records)}",
        "## Every run\n\nEach contestant has a new process and empty caches, but the one with its cache filled. "
        "The traced programs fit 1,000 logistic rows in 50 groups, with a random intercept and slope; `vmap` is over "
        "such replicates. The varied models are seeded, and differ in family, link, columns, levels, size, weights and "
        "offsets. The first release fitted no model by quadrature, so it does less work on the published ones.\n",
        "For many models, the first call is the sum of their fits. A gap is the largest distance of a fixed effect "
        "from mhglm's, in standard errors.\n",
        markdown_table(header, lines),
    ]
    if "published" in records:
        parts += ["## The published models\n", _each_model(records["published"]["results"])]
    return "\n".join(parts)


def _origin(records: Records) -> str:
    machines, commits = (dict.fromkeys(record[name] for record in records.values()) for name in ("machine", "commit"))
    peers = dict.fromkeys(row.against for row in ROWS if row.against != FIRST and is_installed(row.against))
    return (
        f"From `python -m experiments.benchmark.targets` on {'; '.join(machines)}, at commit {', '.join(commits)}. "
        f"The first release is commit {FIRST_COMMIT}. "
        f"Peers: {', '.join(f'{peer} {metadata.version(peer)}' for peer in peers) or 'none'}. Times are seconds.\n"
    )


def _cell(result: Result, measure: str) -> str:
    return number(result[measure]) if measure in result else ""


def _remark(result: Result) -> str:
    remarks = [
        "error" in result and f"failed: {result['error']}",
        result.get("stopped") and "stopped",
        result.get("refused") and f"{result['refused']} not fitted",
        result.get("converged", 1) < 1 and f"{result['converged']:.2%} converged",
    ]
    return f" ({', '.join(filter(None, remarks))})" if any(remarks) else ""


def _gap(result: Result, ours: Result) -> str:
    if "fixed" not in result or "fixed" not in ours or not 0 < len(ours["fixed"]) == len(result["fixed"]):
        return ""
    return f"{np.abs(np.subtract(result['fixed'], ours['fixed']) / ours['se']).max():.3f}"


def _target(row: Row, results: dict[str, Result]) -> list[str]:
    ours, first, theirs = (results.get(who, {}) for who in (row.ours, FIRST, row.against))
    shown = (ours, first, {} if row.against == FIRST else theirs)
    line = [row.title, *((_cell(result, "first") + _remark(result)).strip() for result in shown), row.against]
    # A model that is refused costs no time, so it must not help to meet a target.
    if "first" not in ours or "first" not in theirs or ours.get("stopped") or ours.get("refused"):
        return [*line, "", f"{row.target}, not measured"]
    gain = theirs["first"] / ours["first"]
    verdict = "met" if gain >= row.target else "missed"
    return [*line, "over " * theirs.get("stopped", False) + number(gain), f"{row.target}, {verdict}"]


def _each_model(results: dict[str, Result]) -> str:
    columns = [[fit.get("refused") or number(fit["seconds"]) for fit in each["models"]] for each in results.values()]
    lines = [
        [
            own["data"],
            f"`{own['formula']}`",
            own["family"],
            *(cells[at] if at < len(cells) else "" for cells in columns),
        ]
        for at, own in enumerate(UNCROSSED[: max(map(len, columns))])
    ]
    return markdown_table(["data", "formula", "family", *results], lines)


def _growth(result: Result) -> str:
    models = result["models"]
    text = f"One process went through {len(models)} different models{_remark(result)}.\n"
    if not models:
        return text
    spans = np.array_split(np.arange(len(models)), min(_SPANS, len(models)))
    lines = [
        [title, *(show(gather(models[index][name] for index in span)) for span in spans)]
        for title, name, gather, show in (
            ("seconds", "seconds", sum, number),
            ("of them, compilation", "compile_seconds", sum, number),
            ("most resident GB after a fit", "resident", max, number),
            ("most memory maps after a fit", "maps", max, "{:,}".format),
        )
    ]
    return f"{text}\n{markdown_table(['models', *(f'{span[0] + 1} to {span[-1] + 1}' for span in spans)], lines)}"
