"""The bytes and the text of an input file, however it was packed and encoded."""

from __future__ import annotations

import codecs
import importlib
import io
import os
import re
import zipfile
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from graphpde.io.zips import understated_member
from graphpde.support.errors import GraphError, warn
from graphpde.support.files import LARGEST_RATIO, unpacks_too_far
from graphpde.support.memory import require_memory

DEEPEST_NESTING = 100
SPARE_VERTICES = 10**6  # how many more vertices a header may declare than its edges can touch

_PACKINGS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
_NOT_WESTERN = rb"[\xc0-\xff]{4}|[\x81\x8d\x8f\x90\x9d]"
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FileError(GraphError):
    """A `GraphError` that already names its file."""


@dataclass(eq=False)
class Source:
    """An input file. `notes` collect what reading changed or assumed."""

    name: str
    content: bytes | str
    path: Path | None = None
    encoding: str | None = None
    notes: list[str] = field(default_factory=list)
    #: The size of the outermost file, so that packing twice does not multiply the limits.
    packed_size: int = 0

    @classmethod
    def open(cls, file: Any, encoding: str | None = None) -> Source:
        """Read a path or an open file, and unpack it if it is compressed."""
        if isinstance(file, str | os.PathLike):
            path = Path(file).expanduser()
            require_memory(2 * path.stat().st_size, f"reading {file}", "split it", FileError)
            source = cls(str(file), path.read_bytes(), path, encoding)
        elif hasattr(file, "read"):
            name = getattr(file, "name", None)
            source = cls(
                name if isinstance(name, str) and name else "the file", b"", None, encoding
            )
            try:
                source.content = file.read()
            except (UnicodeDecodeError, EOFError) as error:
                raise source.error(f"{error}; pass its path, or open it in binary mode") from None
        else:
            raise GraphError(
                f"expected a path or an open file, not {type(file).__name__}; "
                "for objects, see the from_ methods of MetricGraph"
            )
        source.packed_size = len(source.content)
        source._unpack()
        if not source.content or source.content.isspace():
            raise source.error("it is empty")
        return source

    @property
    def suffix(self) -> str:
        """The suffix of the file's name, ignoring a compression suffix such as ``.gz``."""
        return Path(re.sub(r"\.(gz|bz2|xz)$", "", self.name.lower())).suffix

    @cached_property
    def text(self) -> str:
        """The decoded text, with every line ending turned into a line feed."""
        text = self.content if isinstance(self.content, str) else self._decoded(self.content)
        return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")

    @property
    def binary(self) -> bytes:
        """The content of a file whose format is binary."""
        if isinstance(self.content, str):
            raise self.error("it was opened as text; pass its path, or open it in binary mode")
        return self.content

    @property
    def is_zip(self) -> bool:
        return self.content[:4] == b"PK\x03\x04"

    @cached_property
    def archive(self) -> zipfile.ZipFile:
        """The file as a zip archive, after its declared sizes have been checked."""
        try:
            archive = zipfile.ZipFile(io.BytesIO(self.binary))
        except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            fault = "damaged" if b"PK\x05\x06" in self.binary[-70_000:] else "truncated"
            raise self.error(f"it is a {fault} zip file ({error}); fetch it again") from None
        self._check_unpacked(len(self.content), sum(x.file_size for x in archive.infolist()))
        if name := understated_member(archive, len(self.content)):
            raise self.error(f"{name} in it is damaged: it is larger than declared; fetch it again")
        return archive

    def member(self, name: str) -> Source:
        """Return the file with this name in the `archive`."""
        archive = self.archive
        try:
            content = archive.read(name)
        except Exception as error:  # each compression method, and encryption, raises its own type
            raise self.error(f"{name} in it is damaged or locked ({error})") from None
        return Source(f"{self.name}/{name}", content, None, self.encoding, [], self.packed_size)

    def cut_off(self, line: int) -> str:
        """Return a hint at truncation to append to an error, or an empty string.

        The hint is given if `line` is the last line of the file and has no line ending.
        """
        is_last = line > self.text.count("\n")
        return "; the file stops within this line, so it may be truncated" * is_last

    def error(self, message: Any, line: int | None = None) -> FileError:
        """Return an error whose message names the file, and the line if one is given."""
        return FileError(f"{self.name}{f', line {line}' if line else ''}: {message}")

    def warn(self, message: str) -> None:
        """Issue a warning that names the file, and add the message to `notes`."""
        warn(f"{self.name}: {message}")
        self.notes.append(message)

    def positions_beside(self, pattern: str, replacement: str) -> Path | None:
        """Return the path of a companion file with positions, or None if there is none.

        Its name is this file's name with `pattern` replaced by `replacement`.
        """
        if not self.path:
            return None
        beside = self.path.with_name(re.sub(pattern, replacement, self.path.name))
        if beside == self.path or not beside.is_file():
            return None
        self.notes.append(f"the positions are from {beside.name}")
        return beside

    def check_vertex_count(self, declared: int, touched: int, line: int | None = None) -> None:
        """Raise if a header declares far more vertices than the file's edges can touch."""
        if declared > touched + SPARE_VERTICES:
            raise self.error(
                f"it declares {declared:,} vertices, which is past the limit of "
                f"{SPARE_VERTICES:,} more than its edges can touch; correct the header",
                line,
            )

    def _check_unpacked(self, packed: int, size: int) -> None:
        if unpacks_too_far(min(packed, self.packed_size), size):
            raise self.error(
                f"it unpacks to more than {LARGEST_RATIO} times its size, which is past the "
                "limit; if you trust it, unpack it yourself"
            )
        needed = 2 * size + 2 * max(size - packed, 0)
        require_memory(needed, f"unpacking {self.name}", "split it", FileError)

    def _unpack(self) -> None:
        content = self.content
        if isinstance(content, str):
            return
        packing = next((name for mark, name in _PACKINGS.items() if content.startswith(mark)), None)
        if packing is None:
            return
        packed = io.BytesIO(content)
        parts = []
        size = 0
        try:
            with importlib.import_module(packing).open(packed) as stream:
                while part := stream.read(2**22):
                    parts.append(part)
                    size += len(part)
                    self._check_unpacked(packed.tell(), size)
        except FileError:
            raise
        except Exception as error:  # each compression library raises its own type
            fault = "truncated" if isinstance(error, EOFError) else "damaged"
            raise self.error(f"it is {fault} ({error}); fetch it again") from None
        self.content = b"".join(parts)

    def _decoded(self, data: bytes) -> str:
        encoding = self.encoding or _marked_encoding(data)
        if encoding is None and re.search(rb"[\x00-\x08\x0e-\x19]", data[:4096]):
            raise self.error("it is not text, nor in any format that read_graph knows")
        try:
            return data.decode(encoding or "utf-8")
        except LookupError:
            raise self.error(
                f"the encoding {encoding!r} is unknown; try encoding='utf-8'"
            ) from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            if (
                error.end == len(data)
                and ("end of" in error.reason or "truncated" in error.reason)
                and encoding
            ):
                raise self.error("it stops within a character, so it is truncated", line) from None
        if encoding:
            raise self.error(f"it is not {encoding}; pass the right encoding=", line)
        # In Windows-1252 text, accented letters stand singly and are seldom valid UTF-8 by chance.
        western = data.decode("utf-8", "ignore").isascii() and not re.search(_NOT_WESTERN, data)
        if not western:
            message = "it is not UTF-8 throughout; pass its code page, as in encoding='cp1251'"
            raise self.error(message, line)
        self.warn(
            f"line {line} is not UTF-8, so the file was read as Windows-1252; "
            "if names look wrong, pass its code page as encoding="
        )
        return data.decode("cp1252")


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark, by zero bytes or by an XML declaration."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[0:400:2]
    odd = data[1:400:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    declared = re.match(rb"<\?xml[^>]{0,100}encoding\s*=\s*[\"']([\w.-]+)", data)
    return declared[1].decode() if declared and b"16" not in declared[1] else None
