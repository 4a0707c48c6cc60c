"""From a file to its content, which may be compressed or alone in an archive."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from .._runtime.memory import available_bytes
from .messages import InputError

MAX_BYTES = 16 * 2**30
_WORKING_COPIES = 8  # Parsing and solving take several times the size of the text.
_ON_TRUST = 2**28  # More than this is first unpacked only to be counted.
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_DAMAGE = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_SKIPPABLE = rb"[\x50-\x5f]\x2a\x4d\x18"  # frames of zstd that hold no content, as pzstd writes
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
ZIP = b"PK\x03\x04"


def limit() -> int:
    return int(min(MAX_BYTES, available_bytes() / _WORKING_COPIES))


def require_size(path: Path, size: float, most: int | None = None) -> None:
    most = limit() if most is None else most
    if size > most:
        cause = f"expected at most {most / 1e9:.2g} GB of content on this machine, got more"
        raise InputError(path, None, cause)


def read_content(path: Path) -> bytes:
    most = limit()
    require_size(path, path.stat().st_size, most)
    with path.open("rb") as file:
        data = _drain(path, file, most, most)  # A pipe has no size.
    assert data is not None
    try:
        for _ in range(2):  # as in .tar.gz
            if opener := _opener(path, data, most):
                data = _drain(path, opener(), most, _ON_TRUST) or _drain(path, opener(), most, most)
                assert data is not None
    except (*_DAMAGE, tarfile.TarError) as error:
        raise InputError(path, None, f"the archive is damaged or cut short: {error}") from None
    return data


def _drain(path: Path, stream: Any, most: int, kept: int) -> bytes | None:
    """All of `stream`, or None if it has more than `kept` bytes."""
    content, size = io.BytesIO(), 0
    while piece := stream.read(2**22):
        size += len(piece)
        require_size(path, size, most)
        if size <= kept:
            content.write(piece)
    return content.getvalue() if size <= kept else None


def _opener(path: Path, data: bytes, most: int) -> Callable[[], Any] | None:
    start = 0
    while re.fullmatch(_SKIPPABLE, data[start : start + 4]):
        start += 8 + int.from_bytes(data[start + 4 : start + 8], "little")
    data = data[start:]
    for magic, unpack in _STREAMS.items():
        if data.startswith(magic):
            return lambda unpack=unpack: unpack(io.BytesIO(data))  # type: ignore[misc]
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        name = _only(path, [member.name for member in tar if member.isfile()])
        return lambda: tar.extractfile(name)
    if data.startswith(ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        require_size(path, sum(member.file_size for member in archive.infolist()), most)
        if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # no spreadsheet
            name = _only(path, [n for n in archive.namelist() if not n.endswith("/")])
            if archive.getinfo(name).compress_type not in _ZIP_METHODS:
                cause = "it is packed with Deflate64 or another method that Python cannot read"
                raise InputError(path, None, f"{cause}. Unpack it first.")
            return lambda: archive.open(name)
    return None


def _only(path: Path, names: list[str]) -> str:
    names = [n for n in names if not n.rpartition("/")[2].startswith(("._", ".DS_Store"))]
    if names and all(name.endswith(".npy") for name in names):
        raise InputError(path, None, "NumPy's .npz is not supported: pass it to the library")
    if len(names) != 1:
        raise InputError(
            path, None, f"expected an archive of one file, got {names[:5]}. Unpack it."
        )
    return names[0]
