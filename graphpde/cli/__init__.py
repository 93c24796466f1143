"""The ``graphpde`` command."""

from __future__ import annotations

import io
import json
import logging
import sys
import warnings
from collections.abc import Sequence

from graphpde.cli.arguments import UsageError, parser
from graphpde.cli.commands import COMMANDS
from graphpde.support.errors import ConvergenceError, GraphError, GraphWarning, ProblemError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0, 1 if a solver failed, or 2 for bad input."""
    logging.basicConfig(format="graphpde: warning: %(message)s")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("always", GraphWarning)
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            report = COMMANDS[options.command](options)
        print(json.dumps(report.data, default=str) if options.json else report.text())
    except (UsageError, GraphError, ProblemError, OSError, ImportError) as error:
        _complain("error", error)
        return 2
    except (ConvergenceError, MemoryError) as error:
        _complain("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _complain(kind: str, message: object) -> None:
    print(f"graphpde: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
