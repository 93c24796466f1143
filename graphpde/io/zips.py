"""Check the sizes that a zip file declares, which `zipfile` trusts until it has unpacked."""

from __future__ import annotations

import copy
import importlib
import zipfile
import zlib
from contextlib import suppress
from typing import Any


def understated_member(archive: zipfile.ZipFile, size: int) -> str | None:
    """Return the name of a member that is larger than its archive declares, or None.

    `size` is the size of the whole archive in bytes.
    """
    for member in archive.infolist():
        if (size := size - member.compress_size) < 0:  # members overlap
            return member.filename
        with suppress(Exception):  # other damage shows when the member is read
            if member.compress_type != zipfile.ZIP_STORED and _overflows(archive, member):
                return member.filename
    return None


def _overflows(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    """Return whether a member outgrows its declared size, by unpacking a little at a time."""
    decompressor: Any
    if member.compress_type == zipfile.ZIP_DEFLATED:
        decompressor, step = zlib.decompressobj(-15), 2**14
    elif member.compress_type == zipfile.ZIP_BZIP2:
        decompressor, step = importlib.import_module("bz2").BZ2Decompressor(), 32
    else:
        decompressor, step = zipfile.LZMADecompressor(), 2**10  # type: ignore[attr-defined]
    packed = copy.copy(member)
    packed.compress_type = zipfile.ZIP_STORED
    packed.file_size = member.compress_size
    del packed.CRC  # the checksum is for the unpacked bytes
    left = member.file_size
    with archive.open(packed) as stream:
        while left >= 0 and (part := stream.read(step)):
            left -= len(decompressor.decompress(part))
    return left < 0
