"""Rows of totals, subtotals and means, known by their arithmetic.

A `_Layout` is a guess at which rows sum up which others, made from positions and labels alone. Its evidence is the log
of how much likelier the numbers are if it is right than if every row is an observation. Small counts, zeros and
constants add up by chance all the time, and so give next to none.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.io.columns import Column, as_numbers
from mhglm.io.labels import Factor
from mhglm.io.table import Table

_ENOUGH = math.log(1e5)  # So a guess holds by chance about once in 100,000 honest tables.
_ONE_OF_MANY = math.log(100)  # All layouts but a first or last row are among about so many guesses.
_FOOT = 5  # rows that may stand together, such as a count, a total, a mean, a deviation and a maximum
_MOST_BLOCKS = 64  # So many subtotals leave no doubt, and more would only take time.
_MOST_COLUMNS = 32  # Likewise, of a table with thousands. Those with the largest numbers have the most digits to match.
_SAMPLE = 1024  # values, which show a column's digits and spread
_MOST_SORTED = 100_000  # rows that are brought together by their label; sorting more would outlast reading them
_POWERS = 10.0 ** np.arange(15, -16, -1)


class _Layout(NamedTuple):
    """Each of `rows` would sum up a block of rows, from its start to before its stop."""

    rows: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    doubt: float = _ONE_OF_MANY

    def where(self, kept: np.ndarray | slice) -> "_Layout":
        return _Layout(self.rows[kept], self.starts[kept], self.stops[kept], self.doubt)

    def of_several_rows(self) -> "_Layout":
        """A row that repeats one other says nothing."""
        return self.where(self.stops - self.starts > 1)


class _Match(NamedTuple):
    """How a column's cells compare with their blocks."""

    is_sum: np.ndarray
    is_mean: np.ndarray
    width: np.ndarray  # of the range of values that would have matched as well
    differs: np.ndarray


class _Found(NamedTuple):
    layout: _Layout
    name: str  # of the most telling column
    kind: str


@np.errstate(all="ignore")  # Sums that overflow match nothing.
def refuse_totals(table: Table, labels: Collection[str]) -> None:
    """Unless they do no harm, since they lack a value and will be left out."""
    numbers = {name: _floats(c) for name, c in table.columns.items() if name not in labels and _is_numeric(c)}
    if not numbers or not table.size:
        return
    incomplete = table.missing(table.columns)
    others = [column for name, column in table.columns.items() if name not in numbers]
    codes = [*map(_codes, others[:_MOST_COLUMNS]), incomplete]
    unseen = ~np.all([np.isnan(own) for own in numbers.values()], axis=0)  # Notes and headings have no number.
    if len(numbers) > _MOST_COLUMNS:
        by_size = sorted(numbers, key=lambda name: -np.nansum(np.abs(numbers[name])))
        numbers = {name: numbers[name] for name in by_size[:_MOST_COLUMNS]}
    while unseen.sum() > 2:
        for step in 1, -1:  # Totals that come first are found by reading upwards.
            rows = np.flatnonzero(unseen)[::step]
            at = slice(None, None, step) if unseen.all() else rows
            if found := _search({name: own[at] for name, own in numbers.items()}, [own[at] for own in codes]):
                break
        else:
            return
        totals, sizes = rows[found.layout.rows], found.layout.stops - found.layout.starts
        if not incomplete[totals].all() or _spoils_numbers(table, totals):
            block = f"{sizes[totals.argmin()]:,} rows {'above' if step > 0 else 'below'} it"
            alike = f", the {len(totals) - 1:,} like it, and any grand total" * (len(totals) > 1)
            raise InputError(
                f"A row's `{found.name}` is the {found.kind} of {block}, so it looks like a summary. Remove "
                f"{table.row(totals.min())}{alike}. To keep such rows as observations, pass the table as a data frame."
            )
        unseen[totals] = False  # A grand total may yet be complete.


def _is_numeric(column: Column) -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "iuf"


def _floats(column: Column) -> np.ndarray:
    values = as_numbers(column, "")
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def _codes(column: Column) -> np.ndarray:
    """From 0 up, and -1 where missing."""
    if isinstance(column, Factor):
        return column.codes
    if column.dtype == np.int64 and int(column.max()) - int(column.min()) < len(column):
        return column.to_numpy() - column.min()  # Hashing ids would take longer than reading them.
    return pd.factorize(column)[0]


def _spoils_numbers(table: Table, totals: np.ndarray) -> bool:
    """Whether their label has made text of a column of numbers, which would then be fitted as categories."""
    texts = (c for c in table.columns.values() if isinstance(c, Factor) and (c.codes[totals] >= 0).any())
    return any(text.levels.astype(str).str.fullmatch(r"[-+.,\d]+").any() for text in texts)


def _unit(values: np.ndarray) -> np.ndarray:
    """The place of each number's last digit that is not zero."""
    scaled = np.abs(values)[:, None] / _POWERS
    error = np.abs(scaled - np.rint(scaled))
    # Four zeros or nines among the decimals end a number: what follows is left from single precision.
    whole = (error <= 1e-15 * scaled) | ((error < 1e-4) & (scaled > 0.5) & (_POWERS < 1))
    return np.where(whole.any(axis=1), _POWERS[whole.argmax(axis=1)], 0)


def _step(values: np.ndarray) -> float:
    """Of the grid that they lie on, as sevenths or scaled counts do whatever their digits; or 0."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-9 * gaps.sum()]
    steps = gaps / gaps.min(initial=np.inf)
    return gaps.min() if len(gaps) and (np.abs(steps - np.rint(steps)) < 0.05).all() else 0


def _sample(values: np.ndarray) -> np.ndarray:
    """Evenly spread, but by no fixed step, which could keep time with the design."""
    if len(values) > _SAMPLE:
        values = values[(np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1 * len(values)).astype(int)]
    return values[~np.isnan(values)]


class _Numbers:
    """A numeric column, with its running sums."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.sample, missing = values, _sample(values), np.isnan(values)
        self.sums, self.gaps = np.zeros(len(values) + 1), np.flatnonzero(missing)
        np.cumsum(np.where(missing, 0, values) if len(self.gaps) else values, out=self.sums[1:])
        self.units = np.sort(_unit(self.sample[self.sample != 0]))
        self.unit = float(self.units[len(self.units) // 2]) if len(self.units) else 1.0
        self.step, self.has_zeros = _step(self.sample), 4 * len(self.units) < 3 * len(self.sample)

    def compare(self, layout: _Layout) -> _Match:
        rows, starts, stops, _ = layout
        cells, sums = self.values[rows], self.sums[stops] - self.sums[starts]
        counts = np.maximum(stops - starts - self.gaps.searchsorted(stops) + self.gaps.searchsorted(starts), 1)
        lost = 1e-15 * np.sqrt(counts) * (np.abs(self.sums[stops]) + np.abs(sums))  # in the running sums
        # The rows may be shown rounded too, to their last place or to six digits: four deviations of that error.
        slack = self.unit * np.minimum(counts / 2, 4 * np.sqrt(counts / 12))
        slack = (np.minimum(slack, 0.05 * np.abs(sums)) if self.unit >= 1 else slack) + 5e-6 * np.abs(sums)
        of_sum = self._width(cells, sums, lost, slack)
        of_mean = self._width(cells, sums / counts, lost / counts, slack / counts)
        width = np.minimum(of_sum, of_mean)
        is_sum, matches = np.isfinite(of_sum) & (of_sum <= of_mean), np.isfinite(width)
        # A zero may stand for an empty cell, unless the column has many anyway.
        blank = np.isnan(cells) | ((cells == 0) & (not self.has_zeros))
        return _Match(is_sum, matches & ~is_sum, np.maximum(width, self.step), ~matches & ~blank)

    def _width(self, cells: np.ndarray, exact: np.ndarray, lost: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Narrowest if a cell is exact, wider if it is rounded, widest if the rows are too; else infinite."""
        error, own = np.abs(cells - exact) - lost, _unit(cells)
        shown = np.minimum(own, np.maximum(self.unit, 0.1 * np.abs(cells)))  # Zeros at its end may be chance.
        widths = np.minimum(own, self.unit), shown, shown + 2 * slack
        return np.select([error <= 0, error <= widths[1] / 2, error <= widths[2] / 2], widths, np.inf) + 2 * lost

    def chance_in_block(self, row: int, start: int, stop: int, width: float) -> float:
        """That one more observation like the block's would have come as near."""
        cell, block = self.values[row], _sample(self.values[start:stop])
        if cell == 0 or len(block) < 2:
            return 1
        # Its density is Student's, here with tails as heavy as counts and incomes have.
        scale = max(block.std(ddof=1) * math.sqrt(1 + 1 / len(block)), self.unit / 2, width / 2, 1e-300)
        df, z = min(len(block) - 1, 3), min(abs(cell - block.mean()) / scale, 1e30)
        chance = 0.37 / scale * (1 + z**2 / df) ** -((df + 1) / 2) * width * self._share_as_fine(width)
        # A few rows prove little however many digits agree, since log 2 + log 3 is log 6.
        return max(chance, np.mean(np.abs(block - cell) <= width / 2), (len(block) + 1.0) ** -5)

    def chance_in_column(self, row: int, width: float) -> float:
        """Likewise, of one like any in the column: those of its size or more are taken as spread over twice that."""
        cell = self.values[row]
        near = np.count_nonzero(np.abs(self.sample - cell) <= width / 2) - 1
        large = np.count_nonzero(np.abs(self.sample) >= abs(cell) / 2) - 1
        return max(near, large * width / max(2 * abs(cell), width) * self._share_as_fine(width)) / len(self.sample)

    def _share_as_fine(self, width: float) -> float:
        """Of the values, those that have so many digits."""
        return (self.units.searchsorted(2 * width) + 1) / (len(self.units) + 1) if width < self.unit / 2 else 1


def _search(columns: dict[str, np.ndarray], labels: list[np.ndarray]) -> _Found | None:
    """The first layout that holds, of those in which totals come after their rows."""
    numbers = {name: _Numbers(values) for name, values in columns.items()}
    for layout in _layouts(labels, len(labels[0])):
        if found := _judge(layout, numbers, labels):
            return found
    for codes in labels:  # A group's total may stand far from its rows, as in a summary at the foot.
        order = np.flatnonzero((codes >= 0) & (codes < _MOST_BLOCKS))
        if 0 < len(order) <= _MOST_SORTED and len(_runs(codes[order])[0]) > len(np.unique(codes[order])):
            order = order[codes[order].argsort(kind="stable")]
            (starts, stops), own = _runs(codes[order]), {name: _Numbers(c[order]) for name, c in columns.items()}
            if found := _judge(_Layout(stops - 1, starts, stops - 1), own, []):
                return found._replace(layout=found.layout._replace(rows=order[found.layout.rows]))
    return None


def _runs(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges = np.r_[0, np.flatnonzero(codes[1:] != codes[:-1]) + 1, len(codes)]
    return edges[:-1], edges[1:]


def _layouts(labels: list[np.ndarray], size: int) -> Iterator[_Layout]:
    for stop in range(size - 1, max(size - 1 - _FOOT, 1), -1):
        for row in range(stop, size):
            yield _Layout(np.array([row]), np.array([0]), np.array([stop]), _ONE_OF_MANY * (stop < size - 1))
    for codes in labels:
        starts, stops = _runs(codes)
        if len(starts) == 1:
            continue
        long = np.flatnonzero(stops - starts > 1)
        if len(long):
            yield _Layout(stops[long] - 1, starts[long], stops[long] - 1)  # under the label of its group
            followed = long[long < len(starts) - 1]
            followed = followed[stops[followed + 1] - starts[followed + 1] == 1]
            yield _Layout(stops[followed], starts[followed], stops[followed])  # after its group, under another
            if (foot := stops[long[-1]] + np.arange(len(long)))[-1] < size:
                yield _Layout(foot, starts[long], stops[long])  # all together, after the last group
        # After several groups, under one label or each under its own. Only a grand total or two can follow the last.
        for rows in *(np.flatnonzero(codes == code) for code in set(codes[-3:])), np.flatnonzero(_is_lone(codes)):
            yield _Layout(rows, np.r_[0, rows + 1][:-1], rows)


def _is_lone(codes: np.ndarray) -> np.ndarray:
    lone = np.bincount(shifted := codes + np.intp(1)) == 1
    return lone[shifted] if lone.any() else np.zeros(len(codes), bool)


def _judge(layout: _Layout, numbers: dict[str, _Numbers], labels: list[np.ndarray]) -> _Found | None:
    first = layout.where(slice(_SAMPLE)).of_several_rows().where(slice(_MOST_BLOCKS))
    matches = {name: column.compare(first) for name, column in numbers.items()}
    if not any((match.is_sum | match.is_mean).any() for match in matches.values()):
        return None
    # Designs and imputed values often hold a mean, or a sum of two. Those count only if most rows bear them out whole,
    # or the sums have labels that set them apart.
    whole = ~np.any([match.differs for match in matches.values()], axis=0)
    whole &= whole.mean() > 0.5
    if any(match.is_sum.all() for match in matches.values()) and _oddity(first.rows, labels):
        whole[:] = True
    gains = {name: _gains(numbers[name], first, match, whole) for name, match in matches.items()}
    telling = [name for name, own in gains.items() if own.sum() > 0]
    if not telling:
        return None
    name = max(telling, key=lambda name: gains[name].sum())
    is_sum = matches[name].is_sum[gains[name].argmax()]
    oddity = _oddity(first.rows[gains[name] > 0], labels)
    if not is_sum and not oddity and len(telling) == len(first.rows) == 1:
        return None  # One value was imputed.
    # Any column but the most telling may have been left out of the totals.
    rest = sum(np.logaddexp(own.sum(), 0) - math.log(2) for key, own in gains.items() if key != name)
    if gains[name].sum() + rest + oddity - layout.doubt < _ENOUGH:
        return None
    match = numbers[name].compare(layout := layout.of_several_rows())
    return _Found(layout.where(match.is_sum | match.is_mean), name, "sum" if is_sum else "mean")


def _gains(column: _Numbers, layout: _Layout, match: _Match, whole: np.ndarray) -> np.ndarray:
    """Each block's evidence: that all were summed up if all match, and else that each had an even chance."""
    odds, addends = np.where(np.isnan(column.values[layout.rows]), 1.0, 0), {}
    patterns: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(match.is_sum | (match.is_mean & whole)).tolist():
        block = column.values[layout.starts[k] : layout.stops[k]]
        addends[k] = np.count_nonzero(np.abs(block) > 0)
        if whole[k] or addends[k] > 2:
            odds[k] = 1
            patterns.setdefault(block[:_SAMPLE].tobytes(), []).append(k)
    # Visits at 1, 2, 3 and 6 months are one coincidence, however many subjects had them, and a value carried forward
    # after zeros is none. But no design adds up in every block, in four ways or more.
    beyond_design = odds.all() and len(patterns) >= 4 and max(addends.values()) > 1
    for k in (k for same in patterns.values() for k in (same if beyond_design else same[:1])):
        chance = column.chance_in_block(layout.rows[k], layout.starts[k], layout.stops[k], match.width[k])
        if not beyond_design:
            chance = max(chance, column.chance_in_column(layout.rows[k], match.width[k]), addends[k] < 2)
        # Any row that is like its neighbours is near their mean, so only a close hit counts.
        odds[k] = 1 / chance if chance < (1 if match.is_sum[k] else 0.1) else 1
    return np.log(odds if odds.all() else (1 + odds) / 2)


def _oddity(rows: np.ndarray, labels: list[np.ndarray]) -> float:
    """The evidence of labels that set these rows apart. Their chance is the share of such rows, by Good and Turing."""
    chances = [1.0]
    for codes in labels:
        starts, stops = _runs(codes)
        lone, long = _is_lone(codes), stops - starts > 1
        if len(np.unique(codes[starts[long]])) == long.sum() > 1:  # Each group is in one piece, so any stray is odd.
            lone[starts[~long]] = True
        if lone[rows].all():
            chances.append((lone.sum() - len(rows) + 0.1) / len(codes))
    # However large the table, a label alone proves nothing; and where many rows have their own, it says nothing.
    return 0 if min(chances) > 0.1 else -math.log(max(min(chances), 1e-3))
