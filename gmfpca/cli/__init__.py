"""The command line. Nothing heavy is imported until the arguments have been parsed."""

import sys
from collections.abc import Sequence

from gmfpca.cli.console import Console
from gmfpca.cli.outcomes import parse
from gmfpca.cli.parser import build_parser, flags_of
from gmfpca.errors import InputError
from gmfpca.spelling import as_flags

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status: 0, 1 if the system failed, 2 for bad input, or 130 after Ctrl-C.
    """
    parser = build_parser()
    try:
        arguments = parse(parser, sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return 2
    console = Console(arguments.quiet)
    try:
        from gmfpca.cli.cluster import on_own_cores
        from gmfpca.cli.commands import COMMANDS

        with as_flags(flags_of(arguments)), console.showing_warnings(), on_own_cores(arguments):
            COMMANDS[arguments.command](arguments, console)
    except InputError as error:
        console.error(str(error))
        return 2
    except KeyboardInterrupt:
        console.alert("gmfpca: interrupted.")
        return 130
    except MemoryError:
        console.error("Out of memory; use --coarsen, fewer curves or a larger machine.")
        return 1
    except OSError as error:
        console.error(str(error))
        return 1
    return 0
