"""A model's summary: one list of sections, set as text or as HTML."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mhglm.arrays.troubles import message_of
from mhglm.errors import Status
from mhglm.families.beta import Beta
from mhglm.families.beta_binomial import BetaBinomial
from mhglm.families.hurdle import Hurdle
from mhglm.families.likelihood import Likelihood
from mhglm.formula.response import response_name, success_label
from mhglm.inference import intervals
from mhglm.inference.hypotheses import FEW_GROUPS, TOO_BOLD
from mhglm.methods import exactness
from mhglm.methods.estimate import Estimate
from mhglm.methods.sensitivity import Adjustment
from mhglm.model import diagnostics
from mhglm.model.record import Criteria, Digest, Record
from mhglm.pickling import stable_pickle

_MOST_CORRELATED = 8  # Beyond this many fixed effects, their correlations are left to `vcov`.
_MOST_DEGREES = 1e8  # of freedom: more are what rounding leaves of infinitely many
_MOMENT_BIAS = (
    "For this family the moment estimator is biased, usually towards zero and often by many standard errors, "
    'unless the groups are large. method="refined" removes that bias.'
)


@stable_pickle
class Summary(str):
    """What `Model.summary` returns: a `str` that shows without quotes at the prompt, and as HTML in a notebook."""

    markup: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


class _Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 0  # how many columns are names, and so flush left

    def text(self) -> str:
        rows = [[_one_line(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(
                c.ljust(w) if k < self.labels else c.rjust(w) for k, (c, w) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        )
        return "\n".join([f"{self.title}:"] * bool(self.title) + [f" {line}".rstrip() for line in lines])

    def markup(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if k < self.labels else "right" for k in range(len(cells)))
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>'
                    for c, side in zip(cells, sides, strict=True)
                )
                + "</tr>"
            )

        caption = f'<caption style="text-align:left">{html.escape(self.title)}</caption>' * bool(self.title)
        return f"<table>{caption}{line(self.header, 'th')}{''.join(line(row, 'td') for row in self.rows)}</table>"


class _Lines(NamedTuple):
    lines: Sequence[str]

    def text(self) -> str:
        return "\n".join(
            textwrap.fill(_one_line(line), 110, subsequent_indent="  ", break_on_hyphens=False) for line in self.lines
        )

    def markup(self) -> str:
        return "<p>" + "<br>".join(map(html.escape, self.lines)) + "</p>"


def _one_line(text: str) -> str:
    """A label cannot move the cursor or break the layout."""
    return "".join(character if character.isprintable() else " " for character in text)


def _column(values: Any, digits: int = 4) -> list[str]:
    """With one number of decimals, enough for the smallest value, unless the sizes differ too much."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value] or [1.0]
    decimals = max(digits - 1 - math.floor(math.log10(min(sizes))), 0)
    form = f".{decimals}f" if decimals <= 7 and max(sizes) < 10 ** (11 - decimals) else f".{digits - 1}e"
    return [format(value, form) if math.isfinite(value) else "NA" for value in values]


def _decimals(value: float, places: int) -> str:
    return "NA" if math.isnan(value) else f"{value:.{places}f}"


def _heading(record: Record) -> _Lines:
    family, method = record.estimate.family, record.estimate.method
    kind = "Linear mixed model" if family.is_linear else "Generalized linear mixed model"
    kind = kind if record.design.formula.mean is None else "Nonlinear mixed model"
    kind = kind if not record.estimate._hides_intercept else "Cumulative link mixed model"
    kind = kind if record.hierarchy else kind.replace(" mixed", "")
    is_exact = record.estimate._is_linear or not record.hierarchy
    integrated = exactness.is_by_quadrature(record.estimate)
    how = {
        "moments": "the method of moments",
        "refined": "maximum likelihood" if is_exact or integrated else "approximate maximum likelihood",
    }
    if getattr(method, "reml", False):
        how["refined"] = "REML" if family.is_linear else "approximate REML"
    elif not family.has_likelihood:
        how["refined"] = "quasi-likelihood"
    name = method.name
    lines = [f"{kind} fit by {how[name]} ({name})" if name in how else f"{kind} fit by {method!r}"]
    lines += [f" Family: {family.name} ({family.link})", f"Formula: {record.design.formula.text}"]
    if integrated:
        lines.insert(1, "Likelihood found by adaptive quadrature")
    elif (error := record.estimate.approximation_error) is not None and not is_exact:
        lines.insert(1, f"Likelihood found by expectation propagation (error in standard errors: about {error:.2f})")
    if (noise := record.estimate.probe_error) is not None:
        of_loglik = "" if record.estimate.loglik_error is None else f"; in logLik: {record.estimate.loglik_error:.2g}"
        lines.insert(-2, f"Variances found by random probes (noise in standard errors: {noise:.2g}{of_loglik})")
    for own in record.design.formula.others:
        link = family._parameters[own.name].link if own.name in family._parameters else "identity"
        left = (
            own.name
            if link == "identity"
            else f"logit({own.name} - 1)"
            if link == "shifted_logit"
            else f"{link}({own.name})"
        )
        lines.append(f"         {left} ~ {own.text.rpartition('~')[2].strip()}")
    if label := success_label(record.design, family.name):
        lines.append(f"Success: {response_name(record.design.formula)} = {label}")
    lines += [f"{argument.title():>7}: {column or 'an array'}" for argument, column in record.arguments.items()]
    return _Lines(lines)


def _random_effects(record: Record) -> _Grid:
    names, variances, correlations = [], [], []
    for factor, frame in record.random_cov().items():
        cov, part = frame.to_numpy(), record.design.random[factor]
        for j, term in enumerate(part.names):
            names.append(["" if j else factor, term])
            variances.append(cov[j, j])
            free = [(i, j) in part.correlated_pairs for i in range(j)]
            correlations.append(
                [_decimals(float(intervals.correlation(cov, i, j)), 2) * free[i] for i in range(j) if any(free)]
            )
    if record.estimate.family.has_dispersion and record.estimate.dispersion is not None:
        names.append(["Residual", "" if record.estimate.family.estimates_dispersion else "(known)"])
        variances.append(float(record.estimate.dispersion))
        correlations.append([])
    width = max(map(len, correlations), default=0)
    parts = zip(names, _column(variances), _column(np.sqrt(variances)), correlations, strict=True)
    rows = [[*name, variance, deviation, *(row + [""] * width)[:width]] for name, variance, deviation, row in parts]
    return _Grid(
        "Random effects", ["Groups", "Name", "Variance", "Std.Dev.", *(["Corr"] + [""] * width)[:width]], rows, 2
    )


def _fixed_effects(record: Record, adjustment: Adjustment | None) -> list[_Grid]:
    table = intervals.parameter_table(record, adjustment).iloc[: len(record.design.fixed)]
    t = "t" if (table["df"] <= _MOST_DEGREES).any() else "z"
    columns = {"": table["term"], "Estimate": _column(table["estimate"]), "Std. Error": _column(table["std_error"])}
    if t == "t":
        columns["df"] = ["Inf" if own > _MOST_DEGREES else _decimals(own, 1) for own in table["df"]]
    columns[f"{t} value"] = [_decimals(own, 2) for own in table["statistic"]]
    columns[f"Pr(>|{t}|)"] = [
        "<2e-16" if p < 2e-16 else f"{p:.3g}" if math.isfinite(p) else "NA" for p in table["p_value"]
    ]
    title = "Fixed effects" + ", with Satterthwaite's degrees of freedom" * (t == "t")
    title += " and REML's errors" * (t == "t" and adjustment is not None and adjustment.added_cov is not None)
    grids = [_Grid(title, list(columns), list(zip(*columns.values(), strict=True)), 1)]
    terms, cov = [column.name for column in record.design.estimated], np.asarray(record.estimate.fixed_cov)
    if 1 < len(terms) <= _MOST_CORRELATED:
        rows = [
            [
                terms[j],
                *(_decimals(float(intervals.correlation(cov, i, j)), 3) * (i < j) for i in range(len(terms) - 1)),
            ]
            for j in range(1, len(terms))
        ]
        grids.append(_Grid("Correlation of fixed effects", ["", *(term[:12] for term in terms[:-1])], rows, 1))
    return grids


def _thresholds(record: Record) -> list[_Grid]:
    if (values := record.estimate.thresholds) is None:
        return []
    names = intervals.threshold_names(record.design, record.estimate.family)
    rows = zip(names, _column(values), _column(list(intervals.own_errors(record.estimate).values())), strict=True)
    return [_Grid("Thresholds", ["", "Estimate", "Std. Error"], list(rows), 1)]


def _own_parameters(estimate: Estimate) -> list[str]:
    family, errors, lines = estimate.family, intervals.own_errors(estimate), []
    titles = {
        "zero_probability": "Probability of " + ("a zero" if isinstance(family, Hurdle) else "an extra zero"),
        "shape": "Shape of the "
        + ("beta, its precision" if isinstance(family, Beta | BetaBinomial) else "negative binomial"),
        "df": "Degrees of freedom of t",
        "power": "Power of the Tweedie",
    }
    titles = {name: name for name in estimate.parameters} if isinstance(family, Likelihood) else titles
    for name in (name for name in estimate.parameters if name in titles):
        for k, (index, value) in enumerate(np.ndenumerate(estimate.parameters[name])):
            error, title = errors.get((name, k), math.nan), titles[name] + str(list(index)) * bool(index)
            lines.append(f"{title}: {float(value):.4g}" + f" (standard error {error:.4g})" * math.isfinite(error))
    return lines


def _singularity(record: Record, digest: Digest) -> str:
    ranks, sizes = diagnostics.ranks(record, digest), list(map(len, record.estimate.random_cov))
    parts = [
        f"the variance of `{groups.name}` is zero"
        if size == 1
        else f"the covariance of `{groups.name}` has rank {rank} of {size}"
        for groups, rank, size in zip(record.hierarchy, ranks, sizes, strict=True)
        if rank < size
    ]
    return f"The fit is singular: {'; '.join(parts) or 'the random effects are perfectly correlated'}."


def _notes(record: Record, digest: Digest, lacks_df: bool) -> list[str]:
    singular = _singularity(record, digest) if record.estimate.singular else ""
    notes = {
        f"Rows left out for missing values: {record.omitted.missing:,}.": record.omitted.missing,
        f"Rows left out for a weight of zero: {record.omitted.weightless:,}.": record.omitted.weightless,
        f"Dropped as constant or collinear: {', '.join(record.design.collinear)}.": record.design.collinear,
        singular: singular,
        "Some groups' effects come from other rows, by `condition`. The parameters are the fit's.": record.fitted,
        TOO_BOLD: lacks_df and record.fewest_groups < FEW_GROUPS,
        message_of(record.estimate, [own.name for own in record.design.estimated]): record.status > Status.OK,
        _MOMENT_BIAS: record.estimate.method.name == "moments" and not record.estimate.family.is_linear,
    }
    caution = exactness.caution(record.estimate)
    return [note for note, due in notes.items() if due] + ([caution] if caution else [])


def summarize_model(
    record: Record, digest: Digest, criteria: Criteria | None, adjustment: Adjustment | None, lacks_df: bool = False
) -> Summary:
    """It `lacks_df` if they were wanted, and there is no adjustment to be had."""
    sections: list[_Grid | _Lines] = [_heading(record)]
    if criteria is not None:
        values = [
            *(f"{own:.1f}" for own in (*criteria, -2 * criteria.loglik)),
            str(record.nobs - record.num_parameters),
        ]
        title = "At the maximum of the full likelihood" * record.reml_by_default
        sections.append(_Grid(title, ["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"], [values]))
    if digest.residual_quartiles:
        sections.append(
            _Grid(
                "Scaled residuals",
                ["Min", "1Q", "Median", "3Q", "Max"],
                [[_decimals(v, 4) for v in digest.residual_quartiles]],
            )
        )
    counts = [
        f"Number of obs: {record.nobs}"
        + ", groups: " * bool(record.hierarchy)
        + "; ".join(
            f"{own.name}, {count}" for own, (count, _) in zip(record.hierarchy, record.fitted_groups, strict=True)
        )
    ]
    if (variances := _random_effects(record)).rows:
        sections.append(variances)
    shown = record.adjusted(adjustment).shown
    sections += [
        _Lines(counts + _own_parameters(record.estimate)),
        *_fixed_effects(shown, adjustment),
        *_thresholds(shown),
    ]
    if notes := _notes(record, digest, lacks_df):
        sections.append(_Lines(notes))
    summary = Summary("\n\n".join(section.text() for section in sections))
    summary.markup = "<div>" + "".join(section.markup() for section in sections) + "</div>"
    return summary
