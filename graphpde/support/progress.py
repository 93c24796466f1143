"""Tell the user of long work: by a bar that appears after some seconds, or by a line of text."""

from __future__ import annotations

import sys
import time
from typing import Any, Self

from graphpde.support.errors import logger

_PATIENCE = 2.0  # seconds
_QUIET = 60.0  # seconds in which a message is not repeated
_announced: dict[str, float] = {}


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def announce(message: str) -> None:
    """Say why the user has to wait: in the log, and on a terminal or in a notebook."""
    if time.monotonic() - _announced.get(message, -_QUIET) >= _QUIET:
        logger.info(message)
        if _someone_is_watching():
            print(f"graphpde: {message}", file=sys.stderr, flush=True)
    _announced[message] = time.monotonic()


class Progress:
    """Count steps. `show` is True, False, or None for a late bar on a terminal or notebook."""

    def __init__(self, show: bool | None, title: str, total: int | None = None) -> None:
        self._show = show
        self._title = title
        self._total = total
        self._due = time.monotonic() + (0.0 if show else _PATIENCE)
        self._steps = 0
        self._bar: Any = None

    def step(self, residual: float | None = None, count: int = 1) -> None:
        """Count some steps."""
        if self._bar is None and self._show is not False and time.monotonic() >= self._due:
            self._show = self._show or _someone_is_watching()
            if self._show:
                from tqdm import tqdm

                self._bar = tqdm(desc=self._title, total=self._total, initial=self._steps)
        self._steps += count
        if self._bar is not None:
            if residual is not None:
                self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            self._bar.update(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
