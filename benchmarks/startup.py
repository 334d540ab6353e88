"""Seconds to import, to show the help, and to run the demo with and without compiled code."""

import sys
import tempfile

from common import header, measured, row

PYTHON, GMFPCA = sys.executable, (sys.executable, "-m", "gmfpca")

header("command", "seconds")
row("`import gmfpca`", f"{measured(PYTHON, '-c', 'import gmfpca')[0]:.2f}")
row("`gmfpca --help`", f"{measured(*GMFPCA, '--help')[0]:.2f}")
with tempfile.TemporaryDirectory() as folder:
    empty = {"NUMBA_CACHE_DIR": f"{folder}/numba", "MPLCONFIGDIR": f"{folder}/matplotlib"}
    for name in ("the first time", "again"):
        seconds, *_ = measured(*GMFPCA, "demo", "-q", "--out", folder, **empty)
        row(f"`gmfpca demo`, {name}", f"{seconds:.1f}")
