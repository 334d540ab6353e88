"""Several outcomes on one command line: each ``--outcome NAME`` opens that one's own flags."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from gmfpca.cli import flags
from gmfpca.cli.parser import flags_of

_FLAG = "--outcome"
OF_THE_MODEL = ("family", "link", "offset", "bin_width", "periodic", "knots")


def parse(parser: ArgumentParser, argv: Sequence[str]) -> Namespace:
    """Parse the arguments; ``outcomes`` holds each named outcome's, after the common ones."""
    starts = [k for k, word in enumerate(argv) if word.partition("=")[0] == _FLAG]
    if not starts or argv[0] not in ("fit", "predict"):
        return Namespace(**vars(parser.parse_args(argv)), outcomes={})
    common, outcomes = list(argv[: starts[0]]), dict[str, Namespace]()
    if not any(word.partition("=")[0] in ("--out", "-h", "--help") for word in common):
        parser.error(f"give --out before the first {_FLAG}")
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        own = parser.parse_args([*common, *argv[start:end]])
        if outcomes.setdefault(own.outcome, own) is not own:
            parser.error(f"{_FLAG} {own.outcome} is given twice")
    first, *others = outcomes.values()
    for name in vars(first).keys() - {"data", "outcome", *OF_THE_MODEL} - _of_the_data():
        if any(getattr(own, name) != getattr(first, name) for own in others):
            flag = flags_of(first).get(name, name)
            parser.error(f"{flag} holds for all outcomes; give it before the first {_FLAG}")
    if first.write_curves:
        parser.error(f"--write-curves takes one outcome; leave it or {_FLAG} out")
    return Namespace(**vars(first), outcomes=outcomes)


def _of_the_data() -> set[str]:
    """Return the names of the flags that read and prepare curves."""
    parser = ArgumentParser()
    flags.add_reading(parser)
    flags.add_preparation(parser)
    return {*vars(parser.parse_args([])), "new_layout", "prepared"}
