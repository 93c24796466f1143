"""Compiled loops, and threads for them. This module imports numba, which takes a moment."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

from numba import config, njit

T = TypeVar("T")


def kernel(function: Any = None, *, inline: bool = False, reorder: bool = False) -> Any:
    """Compile on first use, and keep the result on disk if there is a folder to write to.

    Products and sums may be fused, which only rounds less. A sum runs in vector instructions only
    if the compiler may `reorder` it.
    """
    if function is None:
        return partial(kernel, inline=inline, reorder=reorder)
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    options["fastmath"] = {"contract", "reassoc"} if reorder else {"contract"}
    options["forceinline"] = inline
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def thread_count() -> int:
    """The cores that may be used: at most ``NUMBA_NUM_THREADS`` and ``OMP_NUM_THREADS``."""
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = int(config.NUMBA_NUM_THREADS)
    return min(cores, int(limit) or cores) if limit.isdigit() else cores


def in_parallel(work: Callable[[Any], T], shares: Sequence[Any]) -> list[T]:
    """Do the first share here and the others in threads.

    numba's own parallel loops are avoided: by their threading layer, they abort after a fork or
    when two Python threads enter them.
    """
    others = [_threads(os.getpid()).submit(work, share) for share in shares[1:]]
    return [work(shares[0]), *(other.result() for other in others)]


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(thread_count() - 1, 1), "graphpde")
