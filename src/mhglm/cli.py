"""The `mhglm` command. Results go to standard output, and everything else to standard error."""

import argparse
import contextlib
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

from mhglm.arrays.method_names import METHOD_NAMES, as_method
from mhglm.errors import ConvergenceError, FitWarning, InputError
from mhglm.families.base import FAMILIES, Family
from mhglm.families.names import as_family
from mhglm.families.ordinal import Ordinal
from mhglm.methods.base import Method
from mhglm.methods.refined import Refined
from mhglm.version import __version__

if TYPE_CHECKING:
    import pandas as pd

    from mhglm.formula.parsing import Wider
    from mhglm.model.fits import Fits
    from mhglm.model.model import Model

_TABLE = "text, xlsx, Parquet, Feather, JSON Lines, Stata, SPSS, SAS or .rds; a folder; or - for standard input"
_CSV: dict[str, Any] = {"index": False, "na_rep": "NA", "lineterminator": "\n"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        """argparse would pass over a failure to write its help."""
        with _output() as out:
            out.write(message)


@contextlib.contextmanager
def _output() -> Iterator[TextIO]:
    """Standard output, where a failure to write is an error of one line."""
    if sys.stdout is None:
        raise InputError("Standard output is closed, so there is nowhere to print the result.")
    try:
        yield sys.stdout
        sys.stdout.flush()
    except UnicodeEncodeError as error:
        raise InputError(
            f"Standard output's encoding, {error.encoding}, cannot spell the result. Set PYTHONIOENCODING=utf-8."
        ) from error
    except OSError as error:
        # Python would try again as it exits, and print a second message.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"Standard output cannot be written: {error.strerror or error}.") from error


def _parser() -> _Parser:
    parser = _Parser(
        prog="mhglm", description="Fit hierarchical linear and generalized linear models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"mhglm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any, name: str, description: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=description, description=description, allow_abbrev=False)
        own.set_defaults(run=run)
        return own

    _add_fit_arguments(command(_fit, "fit", "fit a model and print its summary"))
    _add_many_arguments(
        command(_fit_many, "fit-many", "fit each of many responses to one design, and write a long table")
    )
    _add_predict_arguments(command(_predict, "predict", "print a prediction for each row, as CSV"))
    _add_summary_arguments(command(_summary, "summary", "print the summary of a saved model"))
    _add_anova_arguments(command(_anova, "anova", "print the type III tests of a saved model's fixed terms"))
    return parser


def _add_df_argument(parser: argparse.ArgumentParser) -> None:
    choices, text = ("satterthwaite", "none"), "none gives z and chi-square tests; default: satterthwaite"
    parser.add_argument("--df", nargs="?", const=choices[0], choices=choices, help=text)


def _df(args: argparse.Namespace) -> str | None:
    return None if args.df == "none" else args.df or "auto"


def _add_anova_arguments(anova: argparse.ArgumentParser) -> None:
    anova.add_argument("model", metavar="MODEL")
    anova.add_argument("--json", action="store_true", help="print JSON")
    _add_df_argument(anova)


def _add_model_arguments(own: argparse.ArgumentParser) -> None:
    own.add_argument(
        "--family", default="gaussian", metavar="F", help=f"{', '.join(sorted(FAMILIES))}; default: gaussian"
    )
    own.add_argument("--link", help="default: the family's first")
    own.add_argument("--dispersion", type=float, metavar="VALUE", help="a known one; default: estimated")
    own.add_argument(
        "--predictor",
        action="append",
        default=[],
        metavar="'NAME ~ TERMS'",
        help="for a parameter, or for a name in a nonlinear formula; repeatable",
    )
    own.add_argument(
        "--start", action="append", default=[], metavar="NAME=VALUE", help="for each such name; repeatable"
    )
    own.add_argument("--correlated", action="store_true", help="relate the random effects of different predictors")
    criterion = own.add_mutually_exclusive_group()
    criterion.add_argument("--ml", action="store_true", help="maximum likelihood; default: REML if Gaussian")
    criterion.add_argument("--reml", action="store_true", help="REML for any family, and for logLik and AIC too")
    own.add_argument(
        "--exact", action=argparse.BooleanOptionalAction, help="always, or never, find the likelihood by quadrature"
    )
    own.add_argument("--solver", choices=("direct", "iterative"), help="for crossed factors; default: by their sizes")
    own.add_argument("--probes", type=int, metavar="N", help="for the iterative solver")
    own.add_argument("--weights", metavar="COLUMN", help="prior weights")
    own.add_argument("--offset", metavar="COLUMN", help="a known part of the linear predictor")
    _add_df_argument(own)
    own.add_argument("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("file", metavar="FILE", help=_TABLE)
    fit.add_argument("formula", metavar="FORMULA", help='as in lme4: "y ~ x + (x | group)"')
    fit.add_argument("--method", default="refined", metavar="M", help=f"{', '.join(METHOD_NAMES)}; default: refined")
    _add_model_arguments(fit)
    fit.add_argument("--save", metavar="MODEL", help="write the model to this file")
    fit.add_argument("--json", action="store_true", help="print JSON in place of the summary")


def _add_many_arguments(many: argparse.ArgumentParser) -> None:
    many.set_defaults(method="refined")
    many.add_argument("file", metavar="DESIGN", help=_TABLE)
    many.add_argument("formula", metavar="FORMULA", help='with no response: "~ treated + (1 | donor)"')
    many.add_argument("responses", metavar="RESPONSES", help="a table with a column for each; or with --id, a row")
    many.add_argument("--id", metavar="COLUMN", help="the design's column that names the responses' rows or columns")
    _add_model_arguments(many)
    table = many.add_mutually_exclusive_group()
    table.add_argument("--table", choices=("tidy", "anova", "icc", "status"), default="tidy", help="default: tidy")
    table.add_argument("--contrast", action="append", metavar="HYPOTHESIS", help='such as "a - b = 0"; repeatable')
    many.add_argument("--output", "-o", metavar="FILE", help="ending in .csv or .parquet; default: CSV, printed")
    many.add_argument("--save", metavar="FITS", help="write the fits to this file too")


def _add_predict_arguments(predict: argparse.ArgumentParser) -> None:
    predict.add_argument("model", metavar="MODEL")
    predict.add_argument("file", metavar="FILE", help=_TABLE)
    predict.add_argument(
        "--kind", default="response", help="response, link, probabilities, or a predictor's name; default: response"
    )
    effects = predict.add_mutually_exclusive_group()
    effects.add_argument("--no-random", action="store_true", help="use the fixed effects alone")
    effects.add_argument(
        "--random", action="append", metavar="FACTOR", help="use this factor's effects alone; repeatable"
    )
    predict.add_argument("--interval", type=float, metavar="LEVEL", help="add an interval for the mean, such as 0.95")
    _add_df_argument(predict)


def _add_summary_arguments(summary: argparse.ArgumentParser) -> None:
    summary.add_argument("model", metavar="MODEL")
    _add_df_argument(summary)
    form = summary.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON")
    form.add_argument("--ranef", action="store_true", help="print the random effects, as CSV")


def _as_json(model: "Model", df: str | None) -> str:
    def plain(values: Any) -> Any:
        return {name: value if math.isfinite(value) else None for name, value in values.items()}

    fixed, table = model.fixef(), model.tidy(df=df)
    tests = table.iloc[: len(fixed)].set_index("term")
    facts = ("formula", "nobs", "num_dropped", "dispersion", "shape", "loglik", "aic", "bic", "singular")
    result = {name: getattr(model, name) for name in facts}
    result |= {"family": model.family.name, "link": model.family.link, "method": model.method.name}
    result |= {
        "reml": bool(getattr(model.method, "reml", False)),
        "approximation_error": model.approximation_error,
        "probe_error": model.probe_error,
        "loglik_error": model.loglik_error,
        "status": model.status.name.lower(),
        "fixed": plain(fixed),
        "std_error": plain(tests["std_error"]),
        "random_cov": {name: cov.to_dict() for name, cov in model.random_cov().items()},
        "num_groups": {name: len(effects) for name, effects in model.ranef().items()},
    }
    of_thresholds = table[table["effect"] == "threshold"].set_index("term")
    result |= {
        "zero_probability": model.zero_probability,
        "thresholds": plain(of_thresholds["estimate"]) or None,
        "threshold_std_error": plain(of_thresholds["std_error"]) or None,
    }
    own = table[table["effect"].isin(list(model.parameters))].set_index("effect")
    result |= {
        "predictors": model.predictors,
        "parameters": plain({name: value for name, value in model.parameters.items() if name != "thresholds"}),
        "parameter_std_error": plain(own["std_error"]),
    }
    if "df" in tests:
        result |= {"df": plain(tests["df"]), "p_value": plain(tests["p_value"])}
    return json.dumps(result, indent=2, allow_nan=False)


def _family(args: argparse.Namespace) -> Family:
    options = {"link": args.link} if args.link else {}
    if args.dispersion is not None:
        if not (family := as_family(args.family)).has_dispersion:
            raise InputError(f"The {family.name} family has no dispersion. Leave out --dispersion.")
        options["dispersion"] = args.dispersion
    return as_family(args.family, **options)


def _wider(args: argparse.Namespace) -> "Wider":
    from mhglm.formula.parsing import Wider

    found: list[dict[str, str]] = []
    for option, sign, example in (("predictor", "~", "'dispersion ~ arm'"), ("start", "=", "top=200")):
        pairs = [re.split("[=~]", own, maxsplit=1) for own in getattr(args, option)]
        found.append({own[0].strip(): own[-1] for own in pairs if len(own) == 2 and own[0].strip()})
        if len(found[-1]) < len(pairs):
            raise InputError(f"Each --{option} needs a name of its own and then `{sign}`, as in --{option} {example}.")
    try:
        start = {name: float(value) for name, value in found[1].items()}
    except ValueError as error:
        raise InputError(f"--start takes a number after its `=`: {error}.") from error
    return Wider({name: f"~ {terms.strip(' ~')}" for name, terms in found[0].items()}, start or None, args.correlated)


def _method(args: argparse.Namespace) -> Method:
    method = as_method(args.method)
    options = {"reml": args.reml or None, "exact": args.exact, "solver": args.solver, "probes": args.probes}
    if not (given := {name: value for name, value in options.items() if value is not None}):
        return method
    if not isinstance(method, Refined):
        raise InputError(f"--{next(iter(given))} goes only with --method refined.")
    return Refined(**given)


def _require_writable(option: str, what: str, name: str | None, *others: str | None) -> None:
    """It is checked first, so that a long fit is not lost."""
    if not name:
        return
    target = Path(name).expanduser().resolve()
    if any(target == Path(other).expanduser().resolve() for other in others if other):
        raise InputError(f"{option} names the data file, or another output. Choose another name for the {what}.")
    if target.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"The {what} cannot be saved as {name}. Name a file in a folder that you can write to.")


def _fit(args: argparse.Namespace) -> None:
    from mhglm.fitting import fit_in_scope

    family, method = _family(args), _method(args)
    _require_writable("--save", "model", args.save, args.file)
    progress = sys.stderr.isatty() if args.progress is None else args.progress
    reml = False if args.ml else None
    model = fit_in_scope(
        {}, args.formula, args.file, family, method, args.weights, args.offset, progress, reml, _wider(args)
    )
    if args.save:
        model.save(args.save)
    _print_summary(model, args.json, _df(args))


def _fit_many(args: argparse.Namespace) -> None:
    from mhglm.many.fitting import fit_many_in_scope, read_files
    from mhglm.many.plans import without_response

    family, method = _family(args), _method(args)
    _require_writable("--save", "fits", args.save, args.file, args.responses)
    _require_writable("--output", "table", args.output, args.file, args.responses, args.save)
    if args.output and Path(args.output).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--output is {args.output}. Name a file that ends in .csv or .parquet.")
    formula = without_response(args.formula, False, _wider(args), family)
    design, responses = read_files(formula, args.file, args.responses, args.id, args.weights, args.offset)
    options = {"method": method, "reml": False if args.ml else None, "progress": args.progress}

    def table_of(fits: "Fits") -> "pd.DataFrame":
        if args.contrast:
            return fits.contrast(args.contrast, df=_df(args))
        if args.table == "status":
            return fits.status.drop(columns="status").rename(columns={"name": "status"})
        return fits.icc() if args.table == "icc" else getattr(fits, args.table)(df=_df(args))

    given = args.formula, design, responses, family, args.weights, args.offset
    fits = fit_many_in_scope({}, *given, **options, hypotheses=args.contrast, wider=_wider(args))
    if args.save:
        fits.save(args.save)
    _write_table(table_of(fits), args.output)


def _write_table(table: "pd.DataFrame", name: str | None) -> None:
    from mhglm.model.archive import replacing

    if name and name.lower().endswith(".parquet"):
        with replacing(Path(name), "table") as file:
            table.to_parquet(file, index=False)
        return
    labels = {"response", "term", "hypothesis", "group"} & set(table.columns)
    table = table.assign(**{own: table[own].map(str).map(_as_text) for own in labels})
    if not name:
        _print_csv(table)
        return
    with replacing(Path(name), "table") as file:
        table.to_csv(file, **_CSV)


def _print_summary(model: "Model", as_json: bool, df: str | None) -> None:
    text = _as_json(model, df) if as_json else model.summary(df)
    with _output() as out:
        print(text, file=out)


def _load(path: str) -> "Model":
    from mhglm.model.loading import load
    from mhglm.model.model import Model

    if not isinstance(model := load(path), Model):
        raise InputError(f"{path} holds the fits of many responses. Open it in Python, with mhglm.load.")
    return model


def _anova(args: argparse.Namespace) -> None:
    model = _load(args.model)
    table = model.anova(df=_df(args))
    if args.json:
        rows = table.astype(object).where(table.abs() < float("inf"), None).to_dict("index")
        text = json.dumps(rows, indent=2, allow_nan=False)
    else:
        has_df = _df(args) and model._adjustment is not None
        tests = "F tests, by Satterthwaite's method" if has_df else "chi-square tests"
        text = f"Type III {tests}\n{table!r}" if len(table) else "The model has no fixed terms to test."
    with _output() as out:
        print(text, file=out)


def _predict(args: argparse.Namespace) -> None:
    import pandas as pd

    from mhglm.formula.response import category_labels

    model, given = _load(args.model), (args.file, args.kind, args.random or not args.no_random)
    if args.interval is None:
        values, labels = model.predict(*given), ["estimate"]
        if isinstance(model.family, Ordinal) and args.kind == "probabilities":
            labels = category_labels(model._record.design, model.family.categories)
        table = pd.DataFrame(values, columns=pd.Index(list(map(_as_text, labels))))
    else:
        table = model.predict_interval(*given, level=args.interval, df=_df(args))
    _print_csv(table)


def _as_text(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{label}" if label.startswith(("=", "+", "-", "@", "\t", "\r")) and not label[1:].isdigit() else label


def _print_csv(table: "pd.DataFrame") -> None:
    with _output() as out:
        table.to_csv(out, **_CSV)


def _summary(args: argparse.Namespace) -> None:
    import pandas as pd

    model = _load(args.model)
    if not args.ranef:
        _print_summary(model, args.json, _df(args))
        return
    errors, parts = model.ranef_se(), []
    for factor, means in model.ranef().items():
        labels = [
            _as_text(":".join(map(str, label)) if isinstance(label, tuple) else str(label)) for label in means.index
        ]
        for term in means:
            names = {"factor": _as_text(factor), "group": labels, "term": _as_text(term)}
            parts.append(
                pd.DataFrame(names | {"estimate": means[term].to_numpy(), "std_error": errors[factor][term].to_numpy()})
            )
    if not parts:
        raise InputError("The model has no random effects.")
    _print_csv(pd.concat(parts))


def _say(kind: str, message: object) -> None:
    with contextlib.suppress(OSError):  # The status still tells, if standard error is on the full disk too.
        print(f"mhglm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if the fit did not converge, and 2 on bad input or a failure to write."""
    try:
        args = _parser().parse_args(argv)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            args.run(args)
    except (InputError, ConvergenceError) as error:
        _say("error", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        return 141
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    return 0
