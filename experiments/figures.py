"""One look for the studies' figures."""

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

_MARKERS = "osD^vP"


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(4 * columns, 6.5), 3.2 * rows + 1), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def curve(axis: Any, x: Any, y: Any, errors: Any, label: str) -> None:
    marker = _MARKERS[len(axis.containers) % len(_MARKERS)]
    axis.errorbar(x, y, errors, label=label, marker=marker, markersize=4, linewidth=1.2)
    axis.grid(alpha=0.3)


def save(figure: Figure, path: Path, title: str) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=min(len(labels), 3 if len(figure.axes) == 1 else 6),
            frameon=False,
        )
    figure.suptitle(title)
    figure.savefig(path, dpi=100)
