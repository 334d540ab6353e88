"""How often each of the package's intervals holds the truth: `python -m benchmarks.coverage`.

A method is a file in `methods/` that defines ``SETTINGS``, a list of `outcomes.Setting`. These
files use only the public interface, so that they also run against an earlier checkout.
"""

# A script beside this folder finds it as `coverage`, the name of a library that Numba looks for.
if __name__ == "coverage":
    raise ImportError("This is benchmarks.coverage, not coverage.py.")
