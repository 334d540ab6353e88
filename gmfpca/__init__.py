"""Generalized multilevel functional PCA for curves measured repeatedly on the same subjects."""

import importlib

import lazy_loader

__version__ = "0.2.0"

# The names in __init__.pyi load on first use, so `import gmfpca` and `gmfpca --help` are instant.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Not in __all__, where `from gmfpca import *` would need scikit-learn.
    return importlib.import_module("gmfpca.sklearn") if name == "sklearn" else _public(name)
