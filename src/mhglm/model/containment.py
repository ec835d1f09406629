"""Whether one model's terms are a special case of another's, whatever their names and coding.

They are if the smaller's fixed columns, and the difference of the offsets, lie in the span of the larger's; and if any
covariance that the smaller gives to pairs of rows is one that the larger can give. That is checked on the fitted rows.
Models that hold none, or whose rows cannot be matched, are given made-up rows, which show only what their formulas do.
"""

import contextlib
import itertools
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.collinearity import triangular_factor
from mhglm.formula.design import Design, DesignColumn
from mhglm.formula.nesting import nest
from mhglm.formula.parsing import FACTOR_FUNCTIONS, Predictor
from mhglm.formula.rows import ModelMatrices, apply_design, group_labels
from mhglm.formula.scope import constants_of
from mhglm.formula.syntax import Call, Name
from mhglm.io.columns import from_series
from mhglm.io.table import OFFSET, Table
from mhglm.model.record import Codes, Record, Training

# Of a column's spread, what may lie outside a span: more than a file's rounding leaves, and too little to move a test.
_OUTSIDE = 1e-4
_ROUNDING = 1e-10  # of its length
_PAIRS = 5000  # of rows for each factor: several times the most covariance parameters that a factor can have
_MADE_UP_ROWS, _MADE_UP_GROUPS = 5000, 4  # Rows for five times the most fixed columns, in groups that all overlap.


class Containment(NamedTuple):
    holds: bool
    on_the_boundary: bool = False  # whether the smaller's covariances make one of the larger's singular


class _Terms(NamedTuple):
    design: Design
    rows: ModelMatrices
    codes: Codes


def on_fitted_rows(small: Record, large: Record, rows: tuple[Training, Training]) -> Containment | None:
    """None if they are in different orders, and matching them by their responses shows no containment."""
    pairs = zip((small, large), rows, strict=True)
    terms = [_Terms(own.design, its.rows, its.codes_of(own.hierarchy)) for own, its in pairs]
    if np.allclose(*(own.response.y for own in rows), rtol=_ROUNDING, atol=0):
        return _containment(*terms)
    found = _containment(*map(_in_order, terms, (np.argsort(own.response.y) for own in rows)))
    return found if found.holds else None


def _in_order(terms: _Terms, order: np.ndarray) -> _Terms:
    design, rows, codes = terms
    rows = rows.take(order)
    return _Terms(design, rows, {name: own[order] for name, own in codes.items()})


def by_formulas(small: Design, large: Design) -> Containment:
    designs = small, replace(large, collinear=())  # What the data made collinear, made-up rows do not.
    for is_positive in (False, True):
        with contextlib.suppress(InputError), np.errstate(all="ignore"):  # A transform may not take these values.
            first, second = (_applied(design, _made_up(designs, is_positive)) for design in designs)
            by_predictor = (_of_predictor(first, part).rows.x for part in small.formula.parts)
            if all(not x.size or np.linalg.matrix_rank(_normalized(x)) == x.shape[1] for x in by_predictor):
                return _containment(first, second)
    return _containment(*map(_by_names, designs))


def _containment(small: _Terms, large: _Terms) -> Containment:
    """Each predictor must lie in its namesake. A parameter that has none is an intercept alone."""
    first, second = small.design.formula, large.design.formula
    if first.mean != second.mean or (_relates_predictors(small.design) and not _relates_predictors(large.design)):
        return Containment(False)
    if first.mean and not all(map(_are_same, *(_numbers_of_the_mean(own) for own in (small, large)))):
        return Containment(False)
    parts = [{part.name: part for part in own.parts} for own in (first, second)]
    found = [
        _of_one_predictor(_of_predictor(small, parts[0].get(name)), _of_predictor(large, parts[1].get(name)))
        for name in parts[0] | parts[1]
    ]
    return Containment(all(own.holds for own in found), any(own.on_the_boundary for own in found))


def _relates_predictors(design: Design) -> bool:
    pairs = ((own.columns[i], own.columns[j]) for own in design.random.values() for i, j in own.correlated_pairs)
    return any(first.predictor != second.predictor for first, second in pairs)


def _numbers_of_the_mean(terms: _Terms) -> list[Any]:
    return [terms.rows.offset, *(terms.rows.columns or {}).values(), constants_of(terms.design.formula)]


def _are_same(first: Any, second: Any) -> bool:
    return (
        np.array_equal(first, second)
        if isinstance(first, np.ndarray) or isinstance(second, np.ndarray)
        else first == second
    )


def _of_predictor(terms: _Terms, part: Predictor | None) -> _Terms:
    design, rows, codes = terms
    if part is None:
        alone = replace(design, fixed=(DesignColumn("Intercept", ()),), random={}, collinear=())
        return _Terms(alone, ModelMatrices(np.ones((len(rows.x), 1)), {}, None), {})
    if not design.formula.others:
        return terms
    own, x = design.of_predictor(part), rows.x[:, [column.predictor == part.name for column in design.estimated]]
    z: Any = {
        name: tuple(
            z
            for z, column in zip(rows.z_columns(name), design.random[name].columns, strict=True)
            if column.predictor == part.name
        )
        for name in own.random
    }
    offset = (rows.offsets or {}).get(part.name) if part.name else rows.offset
    return _Terms(own, ModelMatrices(x, z, offset), {name: codes[name] for name in own.random})


def _of_one_predictor(small: _Terms, large: _Terms) -> Containment:
    x = large.rows.x
    first, second = (np.zeros(len(x)) if own.rows.offset is None else own.rows.offset for own in (small, large))
    same = {column.name: own for column, own in zip(large.design.estimated, x.T, strict=True)}
    named = zip(small.design.estimated, small.rows.x.T, strict=True)
    targets = [own for column, own in named if not np.array_equal(own, same.get(column.name, ()))]
    if not np.allclose(first, second, rtol=_ROUNDING, atol=0):
        targets.append(first - second)
    if targets and _coefficients(x, np.column_stack(targets)) is None:
        return Containment(False)
    if not small.codes or not large.codes:
        return Containment(not small.codes, bool(large.codes))
    return _of_covariances(small, large)


def _normalized(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


def _coefficients(columns: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    """Those that combine the columns into the targets, if any do."""
    factor, count = triangular_factor(np.hstack([columns, targets])), columns.shape[1]
    basis, wanted = _normalized(factor[:, :count]), factor[:, count:]
    found = np.linalg.lstsq(basis, wanted)[0]
    allowed = _OUTSIDE * targets.std(axis=0) * np.sqrt(len(targets)) + _ROUNDING * np.linalg.norm(wanted, axis=0)
    if (np.linalg.norm(basis @ found - wanted, axis=0) > allowed).any():
        return None
    return found / np.maximum(np.linalg.norm(factor[:, :count], axis=0), np.finfo(float).tiny)[:, None]


def _of_covariances(small: _Terms, large: _Terms) -> Containment:
    rng = np.random.default_rng(0)
    pairs = np.hstack([_pairs_within(codes, rng) for own in (small, large) for codes in own.codes.values()])
    target = np.zeros(pairs.shape[1])
    for products in _products(small, pairs):
        root = np.eye(len(products)) + rng.uniform(0, 1 / len(products), products.shape[:2])
        target += np.tensordot(root @ root.T, products)
    blocks = list(_products(large, pairs))
    columns = [(own + own.transpose(1, 0, 2))[np.triu_indices(len(own))] for own in blocks]
    if (found := _coefficients(np.vstack(columns).T, target[:, None])) is None:
        return Containment(False)
    least = np.inf
    for block, entries in zip(blocks, np.split(found[:, 0], np.cumsum(list(map(len, columns)))), strict=False):
        upper = np.zeros(block.shape[:2])
        upper[np.triu_indices(len(upper))] = entries
        least = min(least, np.linalg.eigvalsh(upper + upper.T)[0])
    return Containment(True, bool(least < _OUTSIDE))


def _pairs_within(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some rows, each with a row of its group."""
    first, order, sizes = rng.integers(len(codes), size=_PAIRS), np.argsort(codes), np.bincount(codes)
    return np.stack([first, order[np.cumsum(sizes)[codes[first]] - 1 - rng.integers(sizes[codes[first]])]])


def _products(terms: _Terms, pairs: np.ndarray) -> Iterator[np.ndarray]:
    """For each block of a covariance, (q, q, pairs): z z' where the rows share a group, with z made orthonormal."""
    for name, codes in terms.codes.items():
        z, ends = np.array([own[pairs.ravel()] for own in terms.rows.z_columns(name)]), terms.design.random[name].blocks
        for start, end in itertools.pairwise(np.cumsum([0, *ends])):
            vectors, values, _ = np.linalg.svd(_normalized(z[start:end].T), full_matrices=False)
            first, second = np.split(vectors[:, values > _ROUNDING].T * np.sqrt(pairs.size), 2, axis=1)
            if len(first):
                yield first[:, None] * second * np.equal(*codes[pairs])


def _labels_by_column(design: Design) -> dict[str, pd.Index]:
    """Of the factors whose levels are a column's own values."""
    found = {}
    for key, levels in design.levels.items():
        node = design.formula.variables[key]
        if isinstance(node, Call) and node.function in FACTOR_FUNCTIONS and node.function != "interaction":
            node = node.operands[0]
        if isinstance(node, Name):
            found[node.name] = levels
    return found


def _made_up(designs: tuple[Design, Design], is_positive: bool) -> Table:
    """Numbers lie around their means on every scale, so as to fall on all sides of any knot or cut."""
    rng, known, columns = np.random.default_rng(0), {}, {}
    for design in designs:
        known |= dict.fromkeys(design.formula.columns(design.formula.grouping), range(_MADE_UP_GROUPS))
    for design in designs:
        known |= {name: [0.0] for name in design.formula.columns(design.formula.predictors) if name not in known}
    for design in designs:
        known |= design.typical
    for design in designs:
        known |= _labels_by_column(design)
    for name, values in known.items():
        if isinstance(values, list) and len(values) == 1:
            noise = rng.normal(size=_MADE_UP_ROWS) * 10 ** rng.uniform(-3, 0, _MADE_UP_ROWS)
            drawn = (abs(values[0]) or 1) * np.exp(noise) if is_positive else values[0] + max(abs(values[0]), 1) * noise
        else:
            drawn = pd.Index(values)[rng.integers(len(values), size=_MADE_UP_ROWS)]
        columns[name] = from_series(pd.Series(drawn), name)
    return Table({name: own for name, own in columns.items() if name != OFFSET}, _MADE_UP_ROWS)


def _applied(design: Design, table: Table) -> _Terms:
    rows = apply_design(design, table)
    hierarchy, codes = nest(design, group_labels(design, table))
    codes = {groups.name: own for groups, own in zip(hierarchy, codes, strict=True)}
    return _Terms(design, _with_given_offset(rows, design), codes)


def _with_given_offset(rows: ModelMatrices, design: Design) -> ModelMatrices:
    """One that was no part of the formula is known by its mean."""
    if OFFSET not in design.typical:
        return rows
    given = _named(f"{design.typical[OFFSET][0]:.9g}")
    return replace(rows, offset=given if rows.offset is None else rows.offset + given)


def _named(name: str) -> np.ndarray:
    return np.random.default_rng(zlib.crc32(name.encode())).random(_MADE_UP_ROWS)


def _by_names(design: Design) -> _Terms:
    """Columns and factors are the same if their names are, and otherwise unrelated."""
    x = np.reshape(
        [_named(column.name) if column.parts else np.ones(_MADE_UP_ROWS) for column in design.estimated],
        (-1, _MADE_UP_ROWS),
    ).T
    z: dict[str, Any] = {name: tuple(map(_named, part.names)) for name, part in design.random.items()}
    offset = np.sum(list(map(_named, design.formula.offsets)), axis=0) if design.formula.offsets else None
    codes = {name: (_MADE_UP_GROUPS * _named(f"| {name}")).astype(int) for name in design.random}
    return _Terms(design, _with_given_offset(ModelMatrices(x, z, offset), design), codes)
