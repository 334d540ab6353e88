"""The commands and their arguments."""

import argparse
from typing import Any, NoReturn

import gmfpca
from gmfpca.cli import flags

# The library's arguments whose flag has another name.
_RENAMED = {
    **{"engine": "sampler", "how": "coarsen_by", "minutes": "keep_worn", "n": "coarsen"},
    **{"n_components": "components", "n_days": "days", "n_jobs": "jobs", "n_subjects": "subjects"},
    **{"table": "covariates", "where": "mask", "cuts": "classify", "days": "min_days"},
    "weights": "survey_weights",
    **{name: f"nonwear_{name}" for name in ("window", "allowance", "stream", "ceiling")},
}


def flags_of(arguments: argparse.Namespace) -> dict[str, str]:
    """Return the flag that stands for each of the library's arguments in this command."""
    names = {name: name for name in vars(arguments) if name not in ("command", "data", "fit")}
    return {name: "--" + flag.replace("_", "-") for name, flag in (names | _RENAMED).items()}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gmfpca: error: {message}; see `{self.prog} --help`.\n")


def _command(
    commands: Any, name: str, purpose: str, usage: str, draws: bool = True
) -> argparse.ArgumentParser:
    # Without abbreviations, a flag added later cannot break a script.
    command = commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        usage=f"gmfpca {name} {usage}".rstrip() + " [options]",
        prog=f"gmfpca {name}",
        allow_abbrev=False,
    )
    if draws:
        text = "also write each figure of the report in this format, in report_figures"
        command.add_argument("--figures", choices=("pdf", "svg", "png"), help=text)
    return command


def _add_data(command: argparse.ArgumentParser, writes_curves: bool = True) -> None:
    command.add_argument(
        "data", nargs="+", metavar="DATA", help="tables or device exports: files, folders, patterns"
    )
    command.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    if writes_curves:
        text = "also write the prepared data"
        command.add_argument("--write-curves", action="store_true", help=text)


def _add_outcome(command: argparse.ArgumentParser) -> None:
    text = "one of several outcomes: its own DATA and flags follow, and the common ones come first"
    command.add_argument("--outcome", metavar="NAME", help=text)


def _add_fit_file(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="FIT", help="a fit.nc, or the folder that holds it")


def _add_demo(commands: Any) -> None:
    demo = _command(commands, "demo", "simulate activity days, fit them and write a report", "")
    add = demo.add_argument
    add("--out", default="gmfpca-demo", metavar="DIR", help="the folder (default: gmfpca-demo)")
    add("--subjects", type=flags.count, default=150, metavar="N", help="people (default: 150)")
    add("--days", type=flags.count, default=5, metavar="N", help="days each (default: 5)")
    add("--seed", type=flags.natural, default=1, metavar="N", help="of the data (default: 1)")
    flags.add_running(demo, cluster=False)


def _add_fit(commands: Any) -> None:
    purpose = "decompose curves into components of subjects, visits and other levels"
    fit = _command(commands, "fit", purpose, "DATA... --family FAMILY --out DIR")
    _add_data(fit)
    _add_outcome(fit)
    flags.add_model(fit, "fit")
    flags.add_reading(fit)
    flags.add_preparation(fit)
    flags.add_survey(fit)
    flags.add_sampling(fit)
    flags.add_running(fit)


def _add_predict(commands: Any) -> None:
    purpose = "score new subjects under a saved fit, reading and preparing their data alike"
    predict = _command(commands, "predict", purpose, "FIT DATA... --out DIR")
    _add_fit_file(predict)
    _add_data(predict)
    _add_outcome(predict)
    add = predict.add_argument
    text = "let subjects, dates and other groups that the fit saw start from their posterior"
    add("--known", action="store_true", help=text)
    add("--new-layout", action="store_true", help="do not reuse the fit's column names")
    add("--prepared", action="store_true", help="do not repeat the fit's preparation")
    text = "write fitted.csv, a row a cell (default: up to a million rows)"
    add("--fitted", action=argparse.BooleanOptionalAction, help=text)
    add("--level", type=float, default=0.95, metavar="P", help="of its intervals (default: 0.95)")
    flags.add_reading(predict)
    flags.add_preparation(predict)
    flags.add_running(predict)


def _add_bin_widths(commands: Any) -> None:
    purpose = "fit at several bin widths and recommend one"
    usage = "DATA... --family FAMILY --widths WIDTH... --out DIR"
    compare = _command(commands, "bin-widths", purpose, usage)
    _add_data(compare)
    flags.add_model(compare, "bin-widths")
    flags.add_reading(compare)
    flags.add_preparation(compare)
    flags.add_survey(compare)
    flags.add_running(compare)


def _add_report(commands: Any) -> None:
    report = _command(commands, "report", "write the HTML report of a saved fit", "FIT")
    _add_fit_file(report)
    add = report.add_argument
    add("--out", metavar="PATH", help="an .html file or a folder (default: report.html beside FIT)")
    add("--cox", nargs=2, metavar=("TIME", "EVENT"), help="add a Cox model on the scores")
    text = "add a regression on the scores; the family is gaussian, binomial or poisson"
    add("--glm", nargs=2, metavar=("OUTCOME", "FAMILY"), help=text)
    add("--formula", metavar="TERMS", help="those models' covariates, such as 'age + gender'")
    add("--features", nargs="+", metavar="NAME", help="all, subject, none, or like subject_1")
    add("--per-sd", action="store_true", default=None, help="effects for one SD of a score")
    text = "allow for the noise in the scores; --no-calibrate takes them as exact"
    add("--calibrate", action=argparse.BooleanOptionalAction, help=text)
    add("--stepwise", action="store_true", default=None, help="choose the Cox model's terms by AIC")
    flags.add_covariates(report)
    flags.add_survey(report)
    flags.add_quiet(report)


def _add_answers(commands: Any) -> None:
    purpose = "give a saved fit's means, contrasts and reliability on the outcome's scale"
    answers = _command(commands, "answers", purpose, "FIT", draws=False)
    _add_fit_file(answers)
    add = answers.add_argument
    add("--out", metavar="DIR", help="the folder for the tables (default: answers beside FIT)")
    add("--outcome", metavar="NAME", help="which outcome of a joint fit")
    pairs: dict[str, Any] = {"nargs": "+", "type": flags.assignment, "metavar": "NAME=VALUE"}
    add("--at", **pairs, help="give everyone these covariates, such as gender=F age=60")
    add("--versus", **pairs, help="contrast the mean with the one at these")
    add("--ratio", action="store_true", help="divide the means rather than subtract them")
    text = "sum the points from START to just before STOP, such as 06:00 12:00 (default: all)"
    add("--window", nargs=2, type=flags.name_or_number, metavar=("START", "STOP"), help=text)
    flags.add_quiet(answers)


def _add_cross_validate(commands: Any) -> None:
    purpose = "compare families, designs and numbers of components on held-out windows"
    usage = "DATA... --family FAMILY --out DIR"
    compare = _command(commands, "cross-validate", purpose, usage, draws=False)
    _add_data(compare, writes_curves=False)
    flags.add_comparison(compare)
    flags.add_model(compare, "cross-validate")
    flags.add_reading(compare)
    flags.add_preparation(compare)
    flags.add_survey(compare)
    flags.add_running(compare)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    parser = _Parser(
        prog="gmfpca",
        description="Generalized multilevel functional PCA for binary, ordinal and count curves.",
        epilog="Start with `gmfpca demo`. `gmfpca COMMAND --help` lists a command's options.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gmfpca {gmfpca.__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for add in (
        _add_demo,
        _add_fit,
        _add_predict,
        _add_bin_widths,
        _add_report,
        _add_answers,
        _add_cross_validate,
    ):
        add(commands)
    return parser
