"""Check the sizes that a MATLAB file claims, before SciPy allocates them."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator

from graphpde.io.source import DEEPEST_NESTING, Source
from graphpde.support.errors import GraphError
from graphpde.support.files import LARGEST_RATIO
from graphpde.support.memory import require_memory

_MATRIX, _COMPRESSED = 14, 15  # types of data elements
_STRUCT, _OBJECT, _SPARSE, _OPAQUE = 2, 3, 5, 17  # classes of arrays
_SPARE_BYTES = 2**28  # a dense adjacency matrix is nearly all zeros, and packs very well
_SPARE_ARRAYS = 10**5


def check_matlab(file: Source) -> None:
    """Refuse a file of version 5 to 7.2 whose variables are larger than it can hold."""
    if 0 in file.binary[:4] or file.binary[126:128] not in (b"IM", b"MI"):
        return  # version 4 has neither compression nor nesting
    try:
        _Check(file).elements(memoryview(file.binary)[128:], 0)
    except (struct.error, zlib.error, IndexError) as error:
        raise file.error(f"it is a damaged MATLAB file ({error}); save it again") from None


class _Check:
    """A walk through the data elements of a MATLAB file, with a budget of bytes and arrays."""

    def __init__(self, file: Source) -> None:
        self._file = file
        self._order = "<" if file.binary[126:128] == b"IM" else ">"
        self._bytes = _SPARE_BYTES + LARGEST_RATIO * file.packed_size
        self._arrays: float = _SPARE_ARRAYS + file.packed_size

    def elements(self, data: memoryview, depth: int) -> list[memoryview]:
        """Check each element in `data`, and return their contents."""
        if depth > DEEPEST_NESTING:
            message = f"it is nested more than {DEEPEST_NESTING} deep, which is past the limit"
            raise self._file.error(message)
        found = []
        for kind, body in self._split(data):
            self._arrays -= 1 if kind == _MATRIX else 0.1
            if self._arrays < 0:
                raise self._past_limit("has too many arrays")
            if kind == _COMPRESSED:
                self.elements(self._unpacked(body), depth + 1)
            elif kind == _MATRIX and len(body):
                self._array(self.elements(body, depth + 1), len(body))
            found.append(body)
        return found

    def _split(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Yield the type and the content of each element."""
        start = 0
        while start + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, start)
            start += 8
            if kind >> 16:  # up to four bytes share the tag
                yield 0, data[start - 4 : start]
                continue
            if size > len(data) - start:
                raise self._file.error("it is truncated within a variable; fetch it again")
            yield kind, data[start : start + size]
            start += size if kind == _COMPRESSED else size + -size % 8

    def _unpacked(self, body: memoryview) -> memoryview:
        """Decompress an element, after checking the size that its tag declares."""
        tag = zlib.decompressobj().decompress(body, 8)
        size = 8 + struct.unpack(f"{self._order}II", tag)[1]
        self._bytes -= size
        if self._bytes < 0:
            raise self._past_limit("unpacks too far")
        require_memory(3 * size, "a variable in it", "save the matrix as sparse", GraphError)
        return memoryview(zlib.decompressobj().decompress(body, size))

    def _array(self, parts: list[memoryview], size: int) -> None:
        """Raise if an array claims far more entries than its `size` in bytes can hold."""
        kind = self._integers(parts[0])[0] & 0xFF
        if kind in (_SPARSE, _OPAQUE):
            return
        count = math.prod(map(abs, self._integers(parts[1])))
        if kind in (_STRUCT, _OBJECT):
            width, names = (parts[3], parts[4]) if kind == _STRUCT else (parts[4], parts[5])
            count *= max(1, len(names) // max(1, self._integers(width)[0]))
        if count > size:
            self._arrays -= count  # a structure without fields, or blank text, takes no bytes
        if self._arrays < 0:
            raise self._file.error(
                f"a variable claims {count:,} entries, and is too short for them; save it again"
            )

    def _integers(self, data: memoryview) -> list[int]:
        return list(struct.unpack_from(f"{self._order}{min(len(data) // 4, 32)}i", data))

    def _past_limit(self, fault: str) -> Exception:
        return self._file.error(
            f"it {fault} for a file of its size, which is past the limit; save only the "
            "adjacency matrix, as a sparse one"
        )
