"""Tables of results that show all their columns on a narrow screen."""

import shutil
from typing import Any

import pandas as pd

_LONGEST_LABEL = 24  # A longer one in the index, such as a formula, goes into a legend.


class Report(pd.DataFrame):
    """A `DataFrame` in all but its text, where pandas would leave the middle columns out. It pickles as a plain one."""

    @property
    def _constructor(self) -> Any:
        return Report

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)

    def __repr__(self) -> str:
        table, legend = pd.DataFrame(self), []
        if table.index.name == "formula" and max(map(len, map(str, table.index)), default=0) > _LONGEST_LABEL:
            legend = [f"{number}: {label}" for number, label in enumerate(table.index, 1)]
            table.index = pd.RangeIndex(1, len(table) + 1)
        width = min(shutil.get_terminal_size().columns, pd.get_option("display.width") or 80)
        text = table.to_string(line_width=width, max_rows=pd.get_option("display.max_rows"), float_format=_number)
        return "\n".join([*legend, text])


def _number(value: float) -> str:
    """Four digits, but a log-likelihood keeps its first decimal."""
    return f"{value:.1f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
