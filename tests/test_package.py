"""What importing the package gives, and what it costs."""

import re
import subprocess
import sys
from pathlib import Path

import gmfpca

HEAVY = {"numpy", "scipy", "pandas", "numba", "matplotlib", "formulaic", "xarray", "pymc", "arviz"}


def printed(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_importing_and_asking_for_help_load_nothing_heavy():
    code = "import gmfpca.cli, sys; gmfpca.cli.main(['fit', '--help']); print(*sys.modules)"
    loaded = printed(code)
    assert "gmfpca" in loaded and not HEAVY & set(loaded)


def test_plot_is_a_module():
    assert printed("import gmfpca.plot; print(gmfpca.plot.scree.__name__)") == ["scree"]


def test_no_folder_shadows_a_public_name():
    folders = {path.stem for path in Path(gmfpca.__file__).parent.iterdir()}
    assert folders & set(gmfpca.__all__) == {"plot"}


def test_no_test_file_imports_another():
    for path in Path(__file__).parent.rglob("*.py"):
        assert not re.search(r"^\s*(from|import) .*\btest_", path.read_text("utf-8"), re.M), path
