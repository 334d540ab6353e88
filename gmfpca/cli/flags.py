"""The flags that commands share. One that is left out is None, so the library's default holds."""

import argparse
import re
from typing import Any

from gmfpca import families

_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}


def natural(text: str, least: int = 0) -> int:
    """Read a whole number."""
    if not text.strip().isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
    return int(text)


def count(text: str) -> int:
    """Read a positive whole number."""
    return natural(text, 1)


def number(text: str) -> int | float:
    """Read a number, keeping 30 (points) apart from 0.05 or 5% (a share)."""
    try:
        if text.endswith("%"):
            return float(text[:-1]) / 100
        return int(text) if re.fullmatch(r"\s*[-+]?\d+\s*", text) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 30 or 0.05") from None


def assignment(text: str) -> tuple[str, str]:
    """Read NAME=VALUE."""
    name, sign, value = text.partition("=")
    if not (name and sign):
        raise argparse.ArgumentTypeError(f"{text!r} is not like gender=F")
    return name.strip(), value.strip()


def name_or_number(text: str) -> str | float:
    """Read a plain number as one, and leave other text."""
    return number(text) if re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", text) else text


def _sheet(text: str) -> str | int:
    return int(text) if re.fullmatch(r"\d\d?", text) else text  # "2024" is a name


def _underscored(text: str) -> str:
    return text.lower().replace("-", "_")


class _Step(argparse.Action):
    """Collects the steps that change the values, in the order typed."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        steps, name = getattr(namespace, self.dest) or {}, option.removeprefix("--")
        if name in steps:
            parser.error(f"{option} is given twice")
        setattr(namespace, self.dest, steps | {name: True if self.nargs == 0 else values})


class _PerLevel(argparse.Action):
    """Collects one value, one for each level, or LEVEL=VALUE pairs; ``const`` reads a value."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        names, _, texts = zip(*(text.rpartition("=") for text in values), strict=True)
        if any(names) and (not all(names) or len(set(names)) < len(names)):
            parser.error(f"{option} takes values alone, or each level once, like subject=3 date=2")
        try:
            read = list(map(self.const, texts))
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        setattr(namespace, self.dest, dict(zip(names, read, strict=True)) if any(names) else read)


def add_model(command: argparse.ArgumentParser, name: str) -> None:
    """Add the options of `gmfpca.fit`."""
    add = command.add_argument_group("model").add_argument
    add(
        "--family",
        required=True,
        type=_underscored,
        choices=families.NAMES + families.COMPOSITES * (name != "bin-widths"),
    )
    add("--link", help=f"for binomial curves: logit (the default), {', '.join(families.LINKS)}")
    add("--offset", metavar="COLUMN", help="a known term on the link scale, such as a log exposure")
    if name != "bin-widths":
        text = "grid points, such as 30, or a share of them, such as 0.05 (the default)"
        add("--bin-width", type=number, metavar="WIDTH", help=text)
    if name == "fit":
        text = "order the components by how much they move the outcome (default: link)"
        add("--scale", choices=("link", "response"), help=text)
        add("--weight", choices=("curve", "subject"), help="gaussian only: what counts equally")
    if name == "bin-widths":
        text = "grid points, such as 10 30 60, or shares of them, such as 0.02 0.05"
        add("--widths", required=True, nargs="+", type=number, metavar="WIDTH", help=text)
    add("--periodic", **_SWITCH, help="join the ends of the domain, as for a day")
    each: dict[str, Any] = {"nargs": "+", "action": _PerLevel}
    text = "components to keep: one number, one for each level, or by name, like date=2"
    names = "--components", "--n-components"
    add(*names, dest="n_components", **each, const=count, metavar="N", help=text)
    text = "or keep this share of each level's variance (default: what the data support)"
    add("--explained", **each, const=number, metavar="SHARE", help=text)
    add("--max-sssod", **each, const=number, metavar="X", help="stop at a rougher eigenfunction")
    add("--visit-effects", **_SWITCH, help="fit a mean shift for each visit label")
    text = "covariates with smooth effects, and random terms: 'age + (1 | subject/session)'"
    add("--formula", metavar="TERMS", help=text)
    add("--local", choices=("native", "statsmodels"), help="the engine of the local fits")
    text = "allow for bouts and overdispersion (default: yes)"
    add("--calibrate", action=argparse.BooleanOptionalAction, help=text)
    text = "improve the functions on the unbinned likelihood (default: yes; neither: the paper's)"
    add("--refine", action=argparse.BooleanOptionalAction, help=text)
    add(
        "--knots",
        type=count,
        metavar="N",
        help="spline intervals (default: 35, and more at sharp features)",
    )


def add_comparison(command: argparse.ArgumentParser) -> None:
    """Add the options of `gmfpca.cross_validate`."""
    add = command.add_argument_group("comparison", "Every combination is a model.").add_argument
    text = "other families, beside --family"
    add(
        "--families",
        nargs="+",
        type=_underscored,
        choices=families.NAMES + families.COMPOSITES,
        help=text,
    )
    add("--formulas", nargs="+", metavar="TERMS", help="such as '1' '(1 | subject) + (1 | date)'")
    text = "numbers of components, each for every level"
    add("--component-counts", dest="counts", nargs="+", type=count, metavar="N", help=text)
    add("--folds", type=count, metavar="N", help="(default: 5)")
    add("--loss", choices=("log", "squared"), help="(default: log, where the families allow)")
    add("--seed", type=natural, metavar="N", help="makes the folds repeatable")


def add_reading(command: argparse.ArgumentParser) -> None:
    """Add the options of `gmfpca.read_curves`."""
    add = command.add_argument_group("reading").add_argument
    add("--subject", metavar="COLUMN", help="whose curve a row is (default: the file's name)")
    add("--visit", nargs="+", metavar="COLUMN", help="which visit (default: the date, or in order)")
    text = "wide tables: the curve's columns, as FIRST:LAST, a prefix or a list"
    add("--columns", nargs="+", metavar="COLUMN", help=text)
    text = "long tables: the grid position or timestamp, or a date and a clock time"
    add("--time", nargs="+", metavar="COLUMN", help=text)
    add("--value", metavar="COLUMN", help="long tables: the measurement")
    add("--trials", type=name_or_number, metavar="COLUMN|N", help="binomial trials")
    add("--exposure", type=name_or_number, metavar="COLUMN|X", help="the exposure of counts")
    add("--wear", metavar="COLUMN", help="1 where the device was worn; other cells become missing")
    text = "1 where it was off, as in GGIR's invalidepoch; those cells become missing"
    add("--nonwear", metavar="COLUMN", help=text)
    text = "keep what an export itself flags as not worn, invalid or imputed"
    add("--keep-flagged", dest="nonwear", action="store_const", const=False, help=text)
    add("--missing", nargs="+", metavar="CODE", help="codes for a missing value, such as -999")
    text = "long tables: sum records or events into epochs, in minutes or like 30s"
    add("--step", type=name_or_number, metavar="LENGTH", help=text)
    text = "how --step merges records: counts, levels such as heart rate, or classes (default: sum)"
    add("--aggregate", choices=("sum", "mean", "mode"), help=text)
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is 1 February")
    add("--timezone", metavar="ZONE", help="where the subjects lived, such as Europe/Berlin")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--separator", metavar="CHARACTER", help="between fields, or 'tab' (default: detected)")
    add("--encoding", metavar="NAME", help="of text files, such as cp1250")
    add("--sheet", type=_sheet, metavar="NAME|N", help="the Excel sheet or R object, from 0")


def add_covariates(group: Any) -> None:
    """Add the options of `Curves.join`."""
    group.add_argument("--covariates", metavar="FILE", help="a table with a row for each subject")
    group.add_argument("--on", metavar="COLUMN", help="its subject column, if named differently")


def add_survey(command: argparse.ArgumentParser) -> None:
    """Add the options of `gmfpca.Survey`."""
    text = "Columns of DATA or of --covariates, whose rows are taken for the whole sample."
    add = command.add_argument_group("survey design", text).add_argument
    add("--survey-weights", metavar="COLUMN", help="sampling weights, such as WTMEC2YR")
    add("--strata", metavar="COLUMN", help="such as SDMVSTRA")
    add("--psu", metavar="COLUMN", help="primary sampling units, such as SDMVPSU")
    text = "what to do with a stratum of one unit (default: refuse)"
    add("--lonely", choices=("refuse", "centre", "center"), help=text)


def add_preparation(command: argparse.ArgumentParser) -> None:
    """Add the preparation methods of `Curves`."""
    text = "The flags from --between on apply in the order typed, after the rest."
    group = command.add_argument_group("preparation", text)
    add = group.add_argument
    add_covariates(group)
    add("--mask", metavar="FILE", help="a table laid out like DATA, with 1 for each cell to hide")
    rule: dict[str, Any] = {"nargs": "?", "const": "choi", "choices": ("choi", "troiano")}
    add("--mask-nonwear", **rule, type=str.lower, help="hide long runs of zeros (default: choi)")
    minutes: dict[str, Any] = {"type": float, "metavar": "MINUTES"}
    add("--nonwear-window", **minutes, help="the shortest such run (choi: 90, troiano: 60)")
    add("--nonwear-allowance", **minutes, help="the longest burst of counts within one (2)")
    add("--nonwear-stream", **minutes, help="the zeros on each side of a burst (choi: 30)")
    add("--nonwear-ceiling", type=float, metavar="X", help="a burst's top count (troiano: 100)")
    text = "tells which days follow each other, or 'none' (default: the visit or the date)"
    add("--day", type=lambda name: name != "none" and name, metavar="COLUMN", help=text)
    add("--keep-worn", type=number, metavar="MINUTES", help="keep days with that many observed")
    add("--min-days", type=count, metavar="N", help="and subjects with that many such days")
    step: dict[str, Any] = {"action": _Step, "dest": "steps"}
    text = "keep the points from START to just before END, such as 08:00 21:00"
    add("--between", **step, nargs=2, type=name_or_number, metavar=("START", "END"), help=text)
    add("--threshold", **step, type=float, metavar="X", help="1 from X upward, else 0")
    text = "classes 0, 1, ...; each X is the lowest value of the next"
    add("--classify", **step, nargs="+", type=float, metavar="X", help=text)
    add("--coarsen", **step, type=count, metavar="N", help="merge every N points")
    text = "how to merge them (default: sum)"
    add("--coarsen-by", choices=("sum", "mean", "max", "mode"), help=text)
    add("--log1p", **step, nargs=0, help="take log(1 + value), for --family gaussian")


def add_sampling(command: argparse.ArgumentParser) -> None:
    """Add the options of `gmfpca.sample`."""
    add = command.add_argument_group("exact posterior").add_argument
    add("--sampler", choices=("native", "stan", "pymc"), help="sample the scores and eigenvalues")
    add("--draws", type=count, metavar="N", help="of each chain (default: 1000)")
    add("--tune", type=natural, metavar="N", help="warm-up iterations (default: the engine's)")
    add("--chains", type=count, metavar="N", help="(default: 4)")
    add("--seed", type=natural, metavar="N", help="makes the draws repeatable")
    priors = ("inverse_gamma", "half_cauchy", "uniform")
    text = "of the eigenvalues (default: half-Cauchy with scale 1; the paper's is inverse_gamma)"
    add("--prior", type=_underscored, choices=priors, help=text)
    add("--prior-scale", type=float, metavar="X", help="its scale or bound (default: 1, 10, 20)")
    add("--prior-shape", type=float, metavar="X", help="the inverse gamma's shape (default: 1)")
    add("--partitions", type=count, metavar="N", help="sample N groups of subjects apart")
    add("--grid-step", type=count, metavar="N", help="use every N-th grid point")
    text = "store it for arviz.loo, by cell (the default) or by curve"
    add("--log-likelihood", nargs="?", const="cell", choices=("cell", "curve"), help=text)
    add("--posterior-predictive", **_SWITCH, help="store replicates of the observed cells")
    add("--max-gigabytes", type=float, metavar="X", help="thin stored draws to fit (default: 1)")


def add_quiet(group: Any) -> None:
    """Add --quiet."""
    group.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")


def add_running(command: argparse.ArgumentParser, cluster: bool = True) -> None:
    """Add the options that say where the work runs and what it shows."""
    group = command.add_argument_group("running")
    add = group.add_argument
    add("--jobs", "--n-jobs", type=int, metavar="N", help="threads (default: every core)")
    if cluster:
        add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at tcp://HOST:PORT")
    text = "show progress bars (default: on a terminal)"
    add("--progress", action=argparse.BooleanOptionalAction, help=text)
    add_quiet(group)
