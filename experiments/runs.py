"""What the studies share: their options, seeded tasks that resume, and tables in Markdown."""

import argparse
import contextlib
import gc
import hashlib
import json
import math
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from tqdm import tqdm

ROOT = Path(__file__).parents[1]
CACHE_VARIABLE, NO_CACHE = "MHGLM_CACHE_DIR", "off"

Task = Mapping[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options of every study. Add a study's own, then call `parse_args`."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small run that only shows that all works")
    options.add_argument("--seed", type=int, default=0, help="default: 0")
    options.add_argument("--fresh", action="store_true", help="start again instead of resuming")
    options.add_argument("--output", type=Path, help="default: results/, or .cache/quick/ with --quick")
    return options


def output_folder(args: argparse.Namespace) -> Path:
    """Where the study writes. By default a quick run never replaces the results of a full one."""
    folder = args.output or ROOT / (".cache/quick" if args.quick else "results")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def seed_of(seed: int, task: Task) -> int:
    """A 31-bit seed that depends on nothing but `seed` and the task."""
    return int.from_bytes(hashlib.sha256(_dumps([seed, task]).encode()).digest()[:4]) >> 1


def forgo_cache() -> None:
    """Keeps a study, and the processes that it starts, from filling the user's cache or being timed with it."""
    os.environ[CACHE_VARIABLE] = NO_CACHE


def compile_quickly() -> None:
    """For checks on a CPU, which mostly wait for the compiler. It must be called before JAX first computes."""
    import jax

    flags = "--xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11, 2):  # XLA aborts the process on a flag that it does not know.
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
    # Tracing makes millions of long-lived objects, and lowering would record a traceback for each operation.
    gc.set_threshold(100_000, 20, 20)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def stored(name: str, tasks: Sequence[Task], args: argparse.Namespace) -> list[tuple[Task, Any]]:
    """Those of the tasks that are finished, with their results."""
    done = _read_journal(output_folder(args) / ".cache" / f"{name}.jsonl")
    return [(task, done[key]) for task in tasks if (key := _dumps([args.seed, args.quick, task])) in done]


def run(
    name: str,
    tasks: Sequence[Task],
    work: Callable[[Task, int], Any],
    args: argparse.Namespace,
    label: Callable[[Task], str] | None = None,
) -> list[Any]:
    """Calls `work(task, seed)` for each task that no earlier run finished, and returns all results in order.

    Tasks and results are JSON values; arrays become lists. Each result is appended at once to
    `.cache/NAME.jsonl` in the output folder, so an interrupted run loses one task at most. A task must hold
    every setting that its result depends on. After a change to the code, use `--fresh`.
    """
    journal = output_folder(args) / ".cache" / f"{name}.jsonl"
    journal.parent.mkdir(exist_ok=True)
    keys = [_dumps([args.seed, args.quick, task]) for task in tasks]
    done = _read_journal(journal)
    if args.fresh:
        done = {key: result for key, result in done.items() if key not in keys}
    write_text(journal, "".join(_dumps(entry, sort_keys=False) + "\n" for entry in done.items()))

    todo = {key: task for key, task in zip(keys, tasks, strict=True) if key not in done}
    total = len(set(keys))
    with tqdm(todo.items(), desc=name, total=total, initial=total - len(todo)) as bar:
        for key, task in bar:
            if label:
                bar.set_postfix_str(label(task))
            line = _dumps([key, work(task, seed_of(args.seed, task))], sort_keys=False)
            with journal.open("a", encoding="utf-8") as file:
                file.write(line + "\n")
            done[key] = json.loads(line)[1]
    return [done[key] for key in keys]


@contextlib.contextmanager
def compile_time() -> Iterator[Callable[[], float]]:
    """Gives a function that says how long JAX has traced and compiled since the block began."""
    import jax

    spans: list[tuple[float, float]] = []

    def note(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    def covered() -> float:
        # The length of their union: traces nest, and threads compile at the same time.
        total, reached = 0.0, -math.inf
        for start, end in sorted(spans):
            total, reached = total + max(0.0, end - max(start, reached)), max(reached, end)
        return total

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield covered
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """The names of the programs that are compiled within it, on any thread."""
    import jax

    names: list[str] = []

    def note(event: str, *_: Any, fun_name: str = "", **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until its result is ready, and that result."""
    import jax

    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> str:
    cpu = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    chip = re.sub(r"\((R|TM)\)", "", name[1]) if name else platform.machine()
    return f"{cores()} core{'s' * (cores() > 1)} ({chip}), JAX {metadata.version('jax')}"


def number(value: float) -> str:
    """Three significant digits."""
    if not math.isfinite(value):
        return "-"
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def write_text(path: Path, text: str) -> None:
    """Replaces the file whole or not at all."""
    partial = path.with_name(path.name + ".partial")
    partial.write_text(text, encoding="utf-8")
    os.replace(partial, path)


def publish(args: argparse.Namespace, page: str, name: str, text: str) -> None:
    """Figures that a page of docs/ holds. A full run replaces its section `name`; any other writes `name`.md."""
    if output_folder(args) != ROOT / "results":
        write_text(output_folder(args) / f"{name}.md", text)
    else:
        replace_section(page, name, text)


def replace_section(page: str, name: str, text: str) -> None:
    path, start, end = ROOT / "docs" / page, f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    before, rest = path.read_text(encoding="utf-8").split(start)
    write_text(path, f"{before}{start}{text}\n{rest[rest.index(end) :]}")


def _read_journal(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    *lines, _cut_short = path.read_text(encoding="utf-8").split("\n")
    return dict(json.loads(line) for line in lines)


def _dumps(value: Any, sort_keys: bool = True) -> str:
    return json.dumps(value, sort_keys=sort_keys, default=lambda array: array.tolist())
