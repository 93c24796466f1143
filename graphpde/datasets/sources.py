"""Find a real network on this machine, or download it."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError

Network = tuple[Array, Array | None]  # edges as rows of two vertex numbers, and positions

_TIMEOUT = 20  # seconds of silence
_LARGEST_DOWNLOAD = 2**26


def fingerprint(edges: Array) -> str:
    """Return a hash of a sorted edge list, which does not depend on the file's format."""
    return hashlib.sha256(np.ascontiguousarray(edges, "<i8").tobytes()).hexdigest()


def cache_folder() -> Path:
    """Return the folder for downloads: ``GRAPHPDE_CACHE``, or the user's cache folder."""
    from platformdirs import user_cache_path

    folder = os.environ.get("GRAPHPDE_CACHE")
    return Path(folder).expanduser() if folder else user_cache_path("graphpde")


@dataclass(frozen=True)
class PublishedNetwork:
    """A published network, and where to find it.

    `names` are the names of the files that may hold it. The download from `url` gets the first.
    """

    title: str
    url: str
    names: tuple[str, ...]
    read: Callable[[Path], Network]
    fingerprint: str
    installed: Callable[[], list[Path]] = list
    advice: str = ""

    def load(self) -> Network:
        """Return the network from ``GRAPHPDE_DATA``, the cache, a package or a download."""
        faults = []
        for path in self._candidates():
            try:
                return self._checked(path)
            except GraphError as error:
                faults.append(f"{path} {error}")
        try:
            return self._download()
        except GraphError as error:
            faults.append(f"the download {error}")
        raise GraphError(
            f"{self.title} is not available: {'; '.join(faults)}. Fetch {self.url} and put "
            f"{self.names[0]} into {cache_folder()}, or into a folder that the environment "
            f"variable GRAPHPDE_DATA names{self.advice}"
        )

    def _candidates(self) -> Iterator[Path]:
        if folder := os.environ.get("GRAPHPDE_DATA"):
            for parent, children, files in os.walk(Path(folder).expanduser()):
                children.sort()
                yield from (Path(parent, name) for name in self.names if name in files)
        yield from (path for name in self.names if (path := cache_folder() / name).is_file())
        yield from self.installed()

    def _checked(self, path: Path) -> Network:
        try:
            edges, positions = self.read(path)
            edges = np.unique(np.sort(edges, axis=1), axis=0)
        except Exception as error:  # each format has its own ways to be damaged
            raise GraphError(f"cannot be read ({error})") from error
        if fingerprint(edges) != self.fingerprint:
            raise GraphError("holds another network")
        return edges, positions

    def _download(self) -> Network:
        from http.client import HTTPException
        from urllib.request import urlopen

        try:
            with urlopen(self.url, timeout=_TIMEOUT) as response:
                content = response.read(_LARGEST_DOWNLOAD)
            cache_folder().mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
                path = Path(scratch, self.names[0])
                path.write_bytes(content)
                network = self._checked(path)
                path.replace(cache_folder() / path.name)
        except (OSError, HTTPException) as error:
            raise GraphError(f"failed ({error})") from error
        return network
