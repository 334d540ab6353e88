"""Numba's disk cache, keyed on all of the package's sources.

Numba stamps a kernel with its own file alone, so a changed callee or constant in another file would
leave it stale.
"""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_PACKAGE = Path(__file__).parents[1]


@cache
def source_digest() -> str:
    """Hash the package's Python files."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()


def cache_for(function: Any) -> Any:
    """Return a function's cache or, where no folder can be written, one that keeps nothing."""
    try:
        store = FunctionCache(function)
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
        return NullCache()
    store._cache_file = IndexDataCacheFile(
        store.cache_path, store._impl.filename_base, source_digest()
    )
    return store
