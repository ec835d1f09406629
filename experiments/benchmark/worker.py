"""One contestant on one workload, in a process of its own: CONTESTANT FOLDER.

It loads the data and says so, then fits once for each line of its input. Each answer is a line of JSON after
an @. peers.R speaks the same way.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib import util
from pathlib import Path
from typing import Any

import numpy as np

# A fit returns `fixed`, `se` and `converged`, the share of its replicates that converged. It may return
# `seconds` too, if only a part of it counts.
Fit = Callable[[], dict[str, Any]]


def prepare(contestant: str, folder: Path) -> Fit:
    """Imports only the contestant's own library, so that whole-process time and memory are its own."""
    if contestant.startswith("mhglm"):
        from . import ours

        return ours.prepare(contestant, folder)
    from . import peers

    return peers.prepare(contestant, folder)


def answer(message: dict[str, Any]) -> None:
    print("\n@" + json.dumps(message, default=lambda array: np.asarray(array).tolist()), flush=True)


def serve(fit: Fit) -> None:
    package = util.find_spec("mhglm")
    answer({"mhglm": package and package.origin})
    for _ in sys.stdin:
        start = time.perf_counter()
        result = fit()
        answer({"seconds": time.perf_counter() - start, **result})


if __name__ == "__main__":
    serve(prepare(sys.argv[1], Path(sys.argv[2])))
