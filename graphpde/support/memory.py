"""Refuse work that cannot fit in memory, before any of it is allocated."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from graphpde.support.errors import ProblemError

_ALWAYS_FITS = 2**26


def memory_limit() -> float:
    """Return the bytes that this process may use: the least of machine, cgroup and own limit."""
    import psutil

    limits = [psutil.virtual_memory().total, *cgroup_limits(Path("/"))]
    if hasattr(psutil, "RLIMIT_AS"):  # other systems lack it, or do not enforce it
        process = psutil.Process()
        if (allowed := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            usage = process.memory_info()  # libraries and threads map much that they never touch
            limits.append(max(allowed - usage.vms + usage.rss, 1))
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control groups and their ancestors.

    psutil does not report these.
    """
    groups = ["::/", ":memory:/"]
    with suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # it is not mounted here, or says "max"
                yield int((root / "sys/fs/cgroup" / mount / folder / file).read_text())


def fits(needed: float) -> bool:
    """Return whether `needed` bytes fit into the memory that this process may use."""
    return needed <= _ALWAYS_FITS or needed <= memory_limit()


def require_memory(
    needed: float, what: str, cure: str, error: type[ValueError] = ProblemError
) -> None:
    """Raise `error` if `needed` bytes do not fit into memory."""
    if not fits(needed):
        raise error(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, "
            f"and there are {memory_limit() / 1e9:.3g} GB; {cure}"
        )
