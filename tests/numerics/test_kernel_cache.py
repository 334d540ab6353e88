"""The cache of compiled kernels, in a copy of the package that holds two of them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gmfpca

COPIED = ("__init__.py", "__init__.pyi", "numerics/kernel_cache.py", "numerics/compiled.py")
KERNEL = "from gmfpca.numerics.compiled import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
CALL = "from gmfpca.caller import caller as f; print(f(), sum(f.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "gmfpca"
    (folder / "numerics").mkdir(parents=True)
    for name in COPIED:
        shutil.copy(Path(gmfpca.__file__).parent / name, folder / name)
    (folder / "callee.py").write_text(KERNEL.format("", "callee", 1))
    imports = "from gmfpca.callee import callee"
    (folder / "caller.py").write_text(KERNEL.format(imports, "caller", "callee()"))
    return folder


def result_and_cache_hits(package):
    home = str(package.parent / "home")
    environment = {name: os.environ[name] for name in ("PATH", "SYSTEMROOT") if name in os.environ}
    environment |= {"HOME": home, "XDG_CACHE_HOME": home}
    command = [sys.executable, "-B", "-c", CALL]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).split()


def test_a_changed_callee_is_compiled_again(package):
    assert result_and_cache_hits(package) == ["1", "0"]
    assert result_and_cache_hits(package) == ["1", "1"]
    (package / "callee.py").write_text(KERNEL.format("", "callee", 2))
    assert result_and_cache_hits(package) == ["2", "0"]


def test_kernels_run_where_no_folder_can_be_written(package):
    # Files stand where the folders would go, since permissions do not stop root.
    (package / "__pycache__").touch()
    (package.parent / "home").touch()
    assert result_and_cache_hits(package) == ["1", "0"]
    assert not list(package.parent.rglob("*.nbi"))
