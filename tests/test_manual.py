"""The code in the README and the docs, and the examples. Run with `pytest -m manual`."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import gmfpca
from gmfpca.cli.outcomes import parse
from gmfpca.cli.parser import build_parser
from tests.helpers.sampling import require_cmdstan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run(script, folder, *arguments):
    if '"stan"' in script.read_text("utf-8"):
        require_cmdstan()
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    assert "FitWarning" not in done.stderr, done.stderr[-3000:]


@pytest.mark.manual
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_a_pages_code_runs(page, tmp_path):
    """A block marked `py` needs the reader's own files, and is left out."""
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    run(tmp_path / "page.py", tmp_path)


@pytest.mark.manual
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_an_example_runs(example, tmp_path, request):
    data = (
        [request.getfixturevalue("shared") / "data/lick.csv.gz"] if example.stem == "licks" else []
    )
    run(example, tmp_path, *data, "--out", "results")
    assert any((tmp_path / "results").iterdir())


def test_every_command_in_the_docs_parses():
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^gmfpca (.*)", text, re.M)
    assert len(commands) > 5
    for command in commands:
        assert parse(build_parser(), shlex.split(command, comments=True)).command


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_guide_stays_short():
    guide = (ROOT / "mkdocs.yml").read_text("utf-8").split("nav:")[1].split("- Reference:")[0]
    pages = [ROOT / "docs" / name for name in re.findall(r"\S+\.md", guide)]
    assert 0 < sum(len(page.read_text("utf-8").split()) for page in pages) < 10_000


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert set(re.findall(r"::: gmfpca\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))) == set(
        gmfpca.__all__
    )
    for name in gmfpca.__all__:
        assert getattr(gmfpca, name).__doc__ and re.search(rf"`{name}\b", reference), name
