"""Generalized multilevel functional PCA for curves measured repeatedly on the same subjects."""

import lazy_loader

__version__ = "0.2.0"

# The names in __init__.pyi load on first use, so `import gmfpca` and `gmfpca --help` are instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
