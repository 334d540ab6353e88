"""Every name, argument, result member, plot and flag of a release keeps working."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gmfpca
from gmfpca.cli.parser import build_parser
from tests.release import description
from tests.release.cases import result

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
RECORDS = sorted((Path(__file__).parents[1] / "fixtures" / "release").glob("*.jsonl"))
LINES = dict.fromkeys(line for path in RECORDS for line in path.read_text().splitlines())
ENTRIES = [json.loads(line) for line in LINES]
PLOTS = sorted({name[5:] for _, name, _ in ENTRIES if name.startswith("plot.")})
DRAWN_FROM = {
    "bin_widths": "bin_widths",
    "cox_density": "functional_cox",
    "cox_surface": "functional_cox",
    "fui_coefficients": "fui",
    "hazard_ratios": "score_cox",
    "marginal_covariance": "marginal",
    "marginal_groups": "marginal",
    "marginal_slices": "marginal",
    "marginal_surface": "marginal",
    "model_checks": "checks",
    "probabilities": "ordinal",
    "traces": "sampled",
}


def released(part):
    entries = [pytest.param(name, then, id=name) for of, name, then in ENTRIES if of == part]
    assert entries
    return pytest.mark.parametrize(("name", "then"), entries)


def broken_calls(then, now):
    """Name the parameters for which a call that was valid now fails or means something else."""
    broken, by_name = [], {name: (at, kind) for at, (name, kind, _) in enumerate(now)}
    for at, (name, kind, _) in enumerate(then):
        if kind == "KEYWORD_ONLY":
            kept = name in by_name and by_name[name][1] in (kind, "POSITIONAL_OR_KEYWORD")
        elif kind == "VAR_KEYWORD":
            kept = now[-1][1] == kind
        else:
            kept = by_name.get(name) == (at, kind)
        broken += [] if kept else [name]
    required = {name for name, _, optional in then if not optional}
    return broken + [name for name, _, optional in now if not optional and name not in required]


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=3, *, d=4: 0, []),
        (lambda a, new=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, renamed=2: 0, ["c"]),
        (lambda a, b=1, *, c=2, new: 0, ["new"]),
    ],
)
def test_the_comparison_finds_what_breaks_a_call(changed, broken):
    then = description.parameters(lambda a, b=1, *, c=2: 0)
    assert broken_calls(then, description.parameters(changed)) == broken


@released("names")
def test_names(name, then):
    assert name in gmfpca.__all__ and getattr(gmfpca, name)


@released("callables")
def test_arguments(name, then):
    assert not broken_calls(then, description.parameters(description.callables()[name]))


@released("members")
def test_members(name, then):
    kind = type(result(name))
    assert getattr(gmfpca, kind.__name__) is kind
    for member, was in then.items():
        now = description.member(result(name), member)
        assert ("parameters" in now) == ("parameters" in was), member
        assert not broken_calls(was.get("parameters", []), now.get("parameters", [])), member
        assert now.get("type") == was.get("type", now.get("type")), member
        assert set(was.get("columns", [])) <= set(now.get("columns", [])), member


@pytest.mark.parametrize("name", PLOTS)
def test_plots(name):
    more = [{"men": {"sex[T.m]": 1}}] if name == "marginal_groups" else []
    getattr(gmfpca.plot, name)(result(DRAWN_FROM.get(name, "formula")), *more)
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


def typed(spelling, flag, value=None):
    count = flag["count"] if isinstance(flag["count"], int) else 1
    return [spelling] * spelling.startswith("-") + [value or flag["example"]] * count


@released("flags")
def test_flags(name, then):
    parser = build_parser()
    required = [word for s, flag in then.items() if flag["required"] for word in typed(s, flag)]
    for spelling in (spelling for spelling in then if spelling.startswith("-")):
        flag = then[spelling]
        for value in flag["choices"] or [None]:
            more = [flag["example"]] * (flag["count"] == "+")
            parser.parse_args([name, *required, *typed(spelling, flag, value), *more])
        if flag["count"] == "?":
            parser.parse_args([name, *required, spelling])
