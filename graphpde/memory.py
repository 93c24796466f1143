"""Refuse work that cannot fit in memory, before any of it is allocated."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from graphpde.errors import ProblemError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**26


@cache
def memory_limit() -> float:
    """The bytes this process may use: the least of the machine's, container's and its own limit."""
    limits = [2.0**40]  # for systems that do not say
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(
    needed: float, what: str, cure: str, error: type[ValueError] = ProblemError
) -> None:
    """Raise `error` if `needed` bytes are more than there are."""
    if needed > _ALWAYS_FITS and needed > memory_limit():
        raise error(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, "
            f"and there are {memory_limit() / 1e9:.3g} GB; {cure}"
        )
