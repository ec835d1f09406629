"""Saved models: a zip of one JSON header and NumPy arrays, as docs/saved-models.md describes.

A file of any released format version must always load. To change the format, raise `VERSION` and convert
older headers in `reading`.
"""

import contextlib
import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mhglm.arrays.method_names import METHOD_NAMES, method_class
from mhglm.errors import InputError, Status
from mhglm.families.base import FAMILIES, Family
from mhglm.families.composite import on_links
from mhglm.families.likelihood import Likelihood
from mhglm.families.names import is_built_in
from mhglm.families.parameters import Named
from mhglm.families.predictors import Predictors
from mhglm.families.zero_inflated import WithZeros
from mhglm.formula.design import Design, DesignColumn, RandomDesign
from mhglm.formula.nesting import Groups
from mhglm.formula.parsing import Wider, parse_formula
from mhglm.formula.response import formula_for
from mhglm.formula.rows import Omitted
from mhglm.formula.scope import constants_of, find_functions, with_constants
from mhglm.inference.fingerprint import Fingerprint
from mhglm.io import labels
from mhglm.lmm.solver import Effects
from mhglm.methods.estimate import Estimate
from mhglm.model import archive
from mhglm.model.record import OF_ADJUSTMENT, Digest, Record, in_float64
from mhglm.model.summary import summarize_model
from mhglm.runtime.hoisting import Identical
from mhglm.version import __version__

FORMAT, VERSION = "mhglm-model", 4
_SCALARS = ("dispersion", "shape", "loglik", "status", "singular", "nobs", "steps")
_LATER_SCALARS = ("approximation_error", "probe_error", "loglik_error", "ranef_error", "bias")  # A file may lack them.
SCALARS = (*_SCALARS, *_LATER_SCALARS)
_OF_FAMILY = ("thresholds", "zero_probability", "joint_cov", "unbounded")  # arrays that only some families have
_DIGEST = ("mean_response", "random_moments", "residual_quartiles", "inverse_weight", "counted_rows", "maximum")


def _options(value: Any) -> dict[str, Any]:
    return {
        "name": value.name,
        "options": dataclasses.asdict(value.counts if isinstance(value, WithZeros) else value),
    }


def _columns(columns: Any) -> list[Any]:
    return [[column.name, column.parts, *filter(None, [column.predictor])] for column in columns]


def _factor(design: Design, groups: Groups, places: tuple[int, ...]) -> dict[str, Any]:
    part = design.random[groups.name]
    return {
        "name": groups.name,
        "variables": part.variables,
        "columns": _columns(part.columns),
        "blocks": part.blocks,
        "places": places,
        "labels": [labels.to_json(levels) for levels in groups.levels],
    }


def _arrays(record: Record) -> dict[str, Any]:
    estimate = record.estimate
    arrays: dict[str, Any] = {"fixed": estimate.fixed, "fixed_cov": estimate.fixed_cov}
    arrays |= {name: value for name in _OF_FAMILY if (value := getattr(estimate, name)) is not None}
    arrays |= {f"parameters/{name}": value for name, value in (estimate.others or {}).items()}
    for k, (groups, effects) in enumerate(zip(record.hierarchy, record.effects, strict=True)):
        own = effects._asdict() | {"members": groups.members, "parent": groups.parent}
        own |= {"cov": estimate.random_cov[k], "cov_cov": estimate.random_cov_cov[k]}
        arrays |= {f"{k}/{name}": value for name, value in own.items() if value is not None}
    return arrays


def require_storable(record: Record) -> None:
    design, estimate = record.design, record.estimate
    if design.functions:
        raise InputError(
            f"The formula calls your own `{next(iter(design.functions))}`, and a saved model holds no code. "
            + (
                "Pickle the model."
                if design.mean
                else "Compute that term as a column and fit again, or pickle the model."
            )
        )
    family, method = estimate.family, estimate.method
    if isinstance(family, Likelihood):
        raise InputError("A `Likelihood` is your own function, and a saved model holds no code. Pickle the model.")
    if not is_built_in(family) or method.name not in METHOD_NAMES:
        raise InputError("A saved model can name only mhglm's own families and methods. Pickle this one.")


def parts_of(record: Record) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its entries of the header, and its arrays."""
    design, estimate, family, method = record.design, record.estimate, record.estimate.family, record.estimate.method
    header = {
        "formula": design.formula.text,
        "predictors": {own.name: own.text for own in design.formula.others},
        "correlated": design.formula.correlated,
        "constants": constants_of(design.formula),
        "family": _options(family),
        "method": _options(method),
        "scalars": {name: getattr(estimate, name) for name in SCALARS},
        "crossed": estimate.crossed,
        "reml_by_default": record.reml_by_default,
        "fixed": _columns(design.fixed),
        "collinear": design.collinear,
        "states": design.states,
        "levels": {key: labels.to_json(levels) for key, levels in design.levels.items()},
        "contrasts": design.contrasts,
        "factors": list(map(partial(_factor, design), record.hierarchy, record.places)),
        "omitted": dataclasses.asdict(record.omitted),
        "arguments": record.arguments,
        "fitted_groups": record.fitted,
        "aliases": design.aliases,
        "covariates": design.covariates,
        "nests": design.nests,
        "column_levels": {name: labels.to_json(own) for name, own in (design.column_levels or {}).items()},
    }
    return header, _arrays(record)


def save(record: Record, digest: Digest, path: str | os.PathLike) -> None:
    header, arrays = parts_of(record)
    header |= {
        "digest": {name: getattr(digest, name) for name in _DIGEST},
        "fixed_variance": digest.fixed_variance,
        "fingerprint": digest.fingerprint and digest.fingerprint._asdict(),
    }
    adjustment = {name: value for name in OF_ADJUSTMENT if (value := getattr(digest, name)) is not None}
    write(FORMAT, header, arrays | adjustment, path)


def write(kind: str, header: dict[str, Any], arrays: dict[str, Any], path: str | os.PathLike) -> None:
    header = {"format": kind, "version": VERSION, "written_by": __version__} | header
    archive.write(Path(path), json.dumps(header, default=lambda value: value.tolist()).encode(), arrays)


def model_of(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[Record, Digest]:
    record, digest = record_of(header, arrays), _digest(header, arrays)
    _check(record, digest)
    loglik = digest.maximum[0] if digest.maximum else record.loglik
    criteria = record.criteria(loglik, digest.counted_rows or record.nobs)
    summarize_model(record, digest, criteria, digest.adjustment)  # It reads nearly every part.
    return record, digest


@contextlib.contextmanager
def reading(path: str | os.PathLike, kinds: Collection[str]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The header and the arrays. An error in making something of them is taken for damage."""
    try:
        text, arrays = archive.read(Path(path).expanduser())
        header = json.loads(text)
        if header["format"] not in kinds or header["version"] < 1:
            raise ValueError("it has another format")
        if header["version"] > VERSION:
            raise InputError(
                f"{path} has format version {header['version']}, and this mhglm reads up to {VERSION}. Upgrade mhglm."
            )
        yield header, arrays
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise InputError(f"{path} is not a saved mhglm model, or it is damaged: {error}.") from error


def _digest(header: dict[str, Any], arrays: dict[str, Any]) -> Digest:
    sums = Fingerprint(**header["fingerprint"]) if header.get("fingerprint") else None
    variance = None if header.get("fixed_variance") is None else float(header["fixed_variance"])
    adjustment: dict[str, Any] = {name: arrays.get(name) for name in OF_ADJUSTMENT}
    digest = Digest(**header["digest"], fingerprint=sums, fixed_variance=variance, **adjustment)
    if header.get("reml_by_default") and len(digest.maximum or ()) != 2:
        raise ValueError("it lacks its likelihood")
    return dataclasses.replace(digest, inverse_weight=float(digest.inverse_weight))


def _design(header: dict[str, Any], family: Family) -> Design:
    def columns(stored: list[Any]) -> tuple[DesignColumn, ...]:
        return tuple(DesignColumn(name, tuple(map(tuple, parts)), *predictor) for name, parts, *predictor in stored)

    wider = Wider(header.get("predictors"), None, header.get("correlated", False))
    formula = formula_for(parse_formula(header["formula"], True, wider, family._parameters), family.name)
    formula = with_constants(formula, header.get("constants", {}))
    factors = header["factors"]
    find_functions(formula, {})
    return Design(
        formula,
        header["states"],
        {key: labels.from_json(levels) for key, levels in header["levels"].items()},
        {key: np.array(matrix, float) for key, matrix in header["contrasts"].items()},
        columns(header["fixed"]),
        {f["name"]: RandomDesign(tuple(f["variables"]), columns(f["columns"]), tuple(f["blocks"])) for f in factors},
        tuple(header["collinear"]),
        aliases=tuple(tuple(map(float, alias)) for alias in header.get("aliases", ())),
        covariates={name: list(map(float, own)) for name, own in (header.get("covariates") or {}).items()},
        nests=header.get("nests"),
        column_levels={name: labels.from_json(own) for name, own in header.get("column_levels", {}).items()},
    )


def record_of(header: dict[str, Any], arrays: dict[str, Any]) -> Record:
    family = FAMILIES[header["family"]["name"]](**header["family"]["options"])
    design, factors = _design(header, family), header["factors"]
    levels, crossed = range(len(factors)), bool(header.get("crossed"))
    hierarchy = tuple(
        Groups(
            f["name"],
            tuple(map(labels.from_json, f["labels"])),
            arrays[f"{k}/members"],
            arrays[f"{k}/parent"] if k and not crossed else None,
        )
        for k, f in enumerate(factors)
    )
    effects = tuple(Effects(*(arrays.get(f"{k}/{name}") for name in Effects._fields)) for k in levels)  # pyright: ignore[reportArgumentType]
    scalars = {name: header["scalars"][name] for name in _SCALARS}
    scalars |= {name: header["scalars"].get(name) for name in _LATER_SCALARS}
    fields: dict[str, Any] = {name: None if value is None else np.array(value) for name, value in scalars.items()}
    fields |= {name: arrays[name] for name in ("fixed", "fixed_cov")} | {name: arrays.get(name) for name in _OF_FAMILY}
    stored_as = {"random_cov": "cov", "random_cov_cov": "cov_cov", "random": "mean", "random_var": "var"}
    fields |= {name: tuple(arrays[f"{k}/{key}"] for k in levels) for name, key in stored_as.items()}
    estimate = Estimate(
        **fields,
        others={name: arrays[f"parameters/{name}"] for name in family._parameters if f"parameters/{name}" in arrays}
        or None,
        predictors=design.predictors_for([groups.name for groups in hierarchy]),
        mean=None if design.mean is None else Identical(design.mean),
        family=family,
        method=method_class(header["method"]["name"])(**header["method"]["options"]),
        blocks=tuple(size for f in factors for size in f["blocks"]),
        crossed=crossed,
    )
    places = tuple(tuple(f["places"]) for f in factors)
    fitted = tuple((int(count), np.array(var, float)) for count, var in header.get("fitted_groups") or ()) or None
    omitted = Omitted(**header["omitted"])
    by_default = bool(header.get("reml_by_default"))
    return Record(design, hierarchy, estimate, effects, places, omitted, header["arguments"], fitted, by_default)


def _check(record: Record, digest: Digest) -> None:
    """That the parts fit together, so that a damaged file fails now and not in the middle of a prediction."""
    design, estimate = record.design, record.estimate
    p, r = len(design.estimated), record.path_width
    Status(int(estimate.status))
    first: Any = record.effects[0].loadings if record.effects else None
    shapes: list[tuple[Any, tuple[int, ...]]] = [(estimate.fixed, (p,)), (estimate.fixed_cov, (p, p))]
    shapes += _shapes_of_theta(estimate)
    shapes += [(alias, (len(design.fixed),)) for alias in design.aliases]
    shapes += [(change, (p, p)) for change in (() if digest.fixed_cov_changes is None else digest.fixed_cov_changes)]
    shapes += [(cov, (p, p)) for cov in (digest.working_cov, digest.added_cov) if cov is not None]
    shapes += [(digest.absorbed, (sum(estimate.blocks),))] * (digest.absorbed is not None)
    levels = zip(record.hierarchy, record.effects, record.fitted_groups, strict=True)
    for k, (groups, effects, (_, summed)) in enumerate(levels):
        m, q = len(groups), len(design.random[groups.name].columns)
        shapes += [(effects.mean, (m, q)), (effects.var, (m, q, q)), (summed, (q, q))]
        shapes += [(estimate.random_cov[k], (q, q)), (estimate.random_cov_cov[k], (q,) * 4)]
        if estimate.crossed:
            shapes += [(effects.path_slope, (m, q, p)), (effects.loadings, (m, q, np.shape(first)[2]))]
        else:
            shapes += [(effects.path_slope, (m, r, p))]
            shapes += [(effects.path_var, (m, r, r)), (groups.parent, (m,))] * bool(k)
        members, counts = groups.members, [len(own) for own in groups.levels]
        if members.dtype.kind not in "iu" or members.min() < 0 or (members.max(axis=0) >= counts).any():
            raise ValueError("a group has no label")
    if any(np.shape(array) != shape or not np.isfinite(array).all() for array, shape in shapes):
        raise ValueError("its arrays do not match its formula")
    columns = [*design.fixed, *(column for part in design.random.values() for column in part.columns)]
    if len(design.formula.random) < len(design.random) or (design.formula.random and not design.random):
        raise ValueError("its factors do not match its formula")
    if any(key not in design.formula.variables for column in columns for key, *_ in column.parts):
        raise ValueError("its columns do not match its formula")
    for key, (parents, cells) in (design.nests or {}).items():  # This fails if a cell has a level that is not there.
        np.ravel_multi_index(np.transpose(cells), [len(design.levels[own]) for own in (*parents, key)])


def _shapes_of_theta(estimate: Estimate) -> list[tuple[Any, tuple[int, ...]]]:
    own, named = estimate.family.own_parameters, Named.of(estimate)
    if estimate._is_composite:
        family = estimate.family
        names = (estimate.predictors or Predictors.of_one(0, ())).constants(family)
        with in_float64():
            links = on_links(family, {name: estimate.parameters[name] for name in names}, float)
        size = len(estimate.fixed) + sum(map(np.size, links.values()))
        shapes = [(links[name], np.shape(family._parameters[name].start)) for name in names]
        return [*shapes, (estimate.unbounded, (size,)), *[(estimate.joint_cov, (size, size))] * bool(names)]
    if any(getattr(named, name) is not None and name not in own.names for name in _OF_FAMILY[:2]):
        raise ValueError("its parameters do not match its family")
    is_rising = named.thresholds is None or (np.diff(named.thresholds) > 0).all()
    if not (is_rising and 0 <= (named.zero_probability or 0) < 1):
        raise ValueError("its family's parameters are out of range")
    shapes = [(getattr(named, name), (own.size,) * (name == "thresholds")) for name in own.names]
    has_joint_cov = own.is_coupled or estimate.joint_cov is not None  # A negative binomial model may have none.
    return shapes + [(estimate.joint_cov, (len(estimate.fixed) + own.size,) * 2)] * has_joint_cov
