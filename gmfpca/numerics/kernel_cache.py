"""Numba's disk cache, keyed on a kernel's file and all that it imports from the package.

Numba stamps a kernel with its own file alone, so a changed callee or constant in another file would
leave it stale.
"""

import hashlib
import inspect
import re
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (gmfpca[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _imports(path: Path) -> set[Path]:
    found = set()
    for module, names in _IMPORT.findall(path.read_text("utf-8")):
        folder = _ROOT.joinpath(*module.split("."))
        stems = folder, folder / "__init__", *(folder / own for own in re.findall(r"\w+", names))
        found |= {own for stem in stems if (own := stem.with_suffix(".py")).is_file()}
    return found


@cache
def source_digest(path: Path) -> str:
    """Hash a Python file, and the package's files that it imports, however indirectly."""
    sources, new = set[Path](), {path}
    while new:
        sources |= new
        new = set().union(*map(_imports, new)) - sources
    return hashlib.sha256(b"\0".join(own.read_bytes() for own in sorted(sources))).hexdigest()


def cache_for(function: Any) -> Any:
    """Return a function's cache or, where no folder can be written, one that keeps nothing."""
    try:
        store = FunctionCache(function)
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
        return NullCache()
    store._cache_file = IndexDataCacheFile(
        store.cache_path, store._impl.filename_base, source_digest(Path(inspect.getfile(function)))
    )
    return store
