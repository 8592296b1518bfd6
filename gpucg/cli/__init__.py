"""The gpucg command. It exits with 0 on success, 1 if a solve or a check fails, and 2 on bad input."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

import gpucg
from gpucg.cli import check, solve


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="gpucg", description=gpucg.__doc__)
    parser.add_argument("--version", action="version", version=f"gpucg {gpucg.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, module in (("solve", solve), ("check", check)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run)
    solve.add_arguments(commands.choices["solve"])
    options = parser.parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # Messages hold symbols that some consoles lack.
    try:
        return int(options.run(options))
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except (ValueError, TypeError, MemoryError, ImportError, RuntimeError) as error:
        cause = str(error) or type(error).__name__
    except KeyboardInterrupt:
        return 130
    print("gpucg: error:", *cause.splitlines(), file=sys.stderr)
    return 2
