"""Contrasts: the matrix, with a row for each level, by which a factor becomes columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.io.labels import Factor, factorize, from_json, locate, spell, to_json

# A caller's matrix as plain values, which a saved model can hold: `values`, its columns' `names`, and any `levels`.
Matrix = dict[str, Any]

_ALIASES = {"treatment": "Treatment", "sum": "Sum", "helmert": "Helmert", "poly": "Poly", "sdif": "Diff"}
CHOICES = f"{', '.join(f'contr.{name}' for name in _ALIASES)}, or a matrix with a row for each level"


def _contrast(name: str, base: Any = None, reference: Any = None) -> tuple[str, Any]:
    return name, reference if base is None else base


CONTRAST_CALLS = {
    spelling: partial(_contrast, name) for name, alias in _ALIASES.items() for spelling in (f"contr.{name}", alias)
}


@dataclass(frozen=True, kw_only=True)
class CodedByMatrix(Factor):
    matrix: Matrix


def as_matrix(value: Any, name: str) -> Matrix:
    """From an array, or from a DataFrame or a dict whose columns name the contrasts. An index may name the levels."""
    try:
        frame = pd.DataFrame(value if isinstance(value, pd.DataFrame | pd.Series | Mapping) else np.asarray(value))
        values = frame.to_numpy().astype(complex)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` is not a matrix of numbers. The contrasts must be {CHOICES}.") from None
    if not values.size or not np.isfinite(values).all() or np.iscomplex(values).any():
        raise InputError(f"The contrasts `{name}` must be finite, real numbers, with a row for each level.")
    positions = pd.RangeIndex(1, values.shape[1] + 1)
    names = list(map(str, positions if frame.columns.equals(positions - 1) else frame.columns))
    if len(set(names)) < len(names):
        raise InputError(f"The contrasts `{name}` have two columns of the same name.")
    labels = factorize(pd.Series(frame.index.to_flat_index()))
    is_labelled = not frame.index.equals(pd.RangeIndex(len(frame))) and not frame.index.hasnans
    levels = to_json(labels.levels[labels.codes]) if is_labelled else None
    return {"values": np.real(values).tolist(), "names": names, "levels": levels}


def coding_of(factor: Factor, name: str) -> tuple[np.ndarray, list[str]]:
    """The (levels, levels - 1) matrix, and the names of its columns."""
    if isinstance(factor, CodedByMatrix) and factor.contrast == "matrix":
        matrix, names = _completed(_by_level(factor.matrix, factor.levels, name), name), factor.matrix["names"]
        return matrix, [f"{name}[{field}]" for field in (*names, *range(len(names) + 1, len(matrix)))]

    from formulaic.transforms import contrasts

    coding, labels = getattr(contrasts, f"{_ALIASES[factor.contrast]}Contrasts")(), spell(factor.levels)
    pattern, fields = coding.get_factor_format(labels), coding.get_coding_column_names(labels)
    return np.asarray(coding.get_coding_matrix(labels), float), [pattern.format(name=name, field=f) for f in fields]


def _by_level(matrix: Matrix, levels: pd.Index, name: str) -> np.ndarray:
    values, listed = np.array(matrix["values"], float), ", ".join(spell(levels[:20]))
    if len(values) != len(levels):
        raise InputError(f"The contrasts of `{name}` have {len(values)} rows, for the {len(levels)} levels {listed}.")
    if matrix["levels"] is None:
        return values
    positions = locate(levels, from_json(matrix["levels"]), name)
    if sorted(positions) != list(range(len(levels))):
        raise InputError(f"The index of the contrasts of `{name}` must name each of its levels once: {listed}.")
    return values[np.argsort(positions)]


def _completed(values: np.ndarray, name: str) -> np.ndarray:
    """As in R, missing columns are made up: orthonormal, and orthogonal to the given ones and to a constant."""
    count, given = values.shape
    if given >= count:
        raise InputError(
            f"`{name}` has {count} levels, and so at most {count - 1} contrasts, but the matrix has {given}."
        )
    spanned = np.column_stack([np.ones(count), values])
    lengths = np.linalg.norm(spanned, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(spanned / lengths) <= given:
        raise InputError(f"The contrasts of `{name}` are singular: one is constant, or follows from the others.")
    return np.column_stack([values, np.linalg.qr(spanned, mode="complete").Q[:, given + 1 :]])
