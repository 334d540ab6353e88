"""How often each of the package's intervals holds the truth: `python -m benchmarks.coverage`.

A method is a file in `methods/` that defines ``SETTINGS``, a list of `outcomes.Setting`. These
files use only the public interface, so that they also run against an earlier checkout.
"""
