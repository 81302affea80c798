"""Tables that were compressed with gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib

from sobol_core.errors import InputError

# A table takes some ten times its size in memory, and a small file can unpack to any size.
LARGEST_UNPACKED = 256 * 2**20
_ZIP = b"PK\x03\x04"


def unpacked(data: bytes) -> bytes:
    """The content of a compressed file. Any other file, and a workbook, comes back as it is."""
    try:
        stream = _opened(data)
        content = data if stream is None else stream.read(LARGEST_UNPACKED + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(
            "this is no readable workbook or archive; save it as .xlsx or CSV."
            if data.startswith(_ZIP)
            else "this compressed file is damaged or cut short; copy it again."
        ) from None
    if stream is not None:
        _refuse_large(len(content))
    return content


def _opened(data: bytes) -> io.BufferedIOBase | None:
    if data.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=io.BytesIO(data))
    if re.match(rb"BZh[1-9]1AY&SY", data):
        return bz2.BZ2File(io.BytesIO(data))
    if data.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(io.BytesIO(data))
    if not data.startswith(_ZIP):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [each for each in archive.infolist() if not each.is_dir()]
    members = [each for each in members if not each.filename.startswith("__MACOSX/")]
    _refuse_large(sum(each.file_size for each in members))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    if len(members) != 1:
        raise InputError(f"this archive holds {len(members)} files; unpack it, and name one.")
    with archive.open(members[0]) as member:
        return io.BytesIO(member.read(LARGEST_UNPACKED + 1))


def _refuse_large(size: int) -> None:
    if size > LARGEST_UNPACKED:
        raise InputError(
            f"it unpacks to more than the limit of {LARGEST_UNPACKED // 2**20} MB; unpack it "
            "yourself, or save it as Parquet."
        )
