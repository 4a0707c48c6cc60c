"""From a file as it was saved to UTF-8 with LF line ends."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from .._memory import available_bytes
from .messages import InputError, say

MAX_BYTES = 16 * 2**30
_WORKING_COPIES = 8  # Parsing and solving take several times the size of the text.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
    b"PAR1\x15": "a Parquet file",
}


def read_text(path: Path, encoding: str | None) -> bytes:
    """`encoding` applies to files that are not Unicode."""
    data = _read(path)
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(path, None, f"expected text, got {kind}. Unpack it or save it as CSV.")
    if not data.isascii() or b"\0" in data:
        data = _decode(path, data, encoding).replace("\ufeff", "").encode()
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(path, line, "expected text, got a zero byte")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def _read(path: Path) -> bytes:
    limit = int(min(MAX_BYTES, available_bytes() / _WORKING_COPIES))
    too_large = InputError(
        path, None, f"expected at most {limit / 1e9:.1f} GB of text on this machine, got more"
    )
    if path.stat().st_size > limit:
        raise too_large
    text = io.BytesIO()
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            while piece := stream.read(2**22):
                text.write(piece)
                if text.tell() > limit:
                    raise too_large
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                path, None, f"the gzip stream is damaged or cut short: {error}"
            ) from None
    return text.getvalue()


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    name = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if name is None and b"\0" in data[:200]:
        even, odd = data[:200:2].count(0), data[1:200:2].count(0)
        if abs(odd - even) > len(data[:200]) / 10:
            name = "utf-16-le" if odd > even else "utf-16-be"
    if name is None:
        try:
            return data.decode()
        except UnicodeDecodeError:
            declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", data)
            name = encoding or (declared[1].decode() if declared else None)
            valid = data.decode(errors="ignore")
            size = len(valid.encode())
            if name is None and size - len(valid) >= len(data) - size:
                name = "utf-8"  # Most of it is valid, so it is damaged and not another encoding.
    try:
        text = data.decode(name or "cp1252")
    except LookupError:
        raise InputError(path, None, f"unknown encoding {name!r}; see --encoding") from None
    except UnicodeDecodeError as error:
        cause = f"byte 0x{data[error.start]:02x} is not valid {name or 'UTF-8 or Windows-1252'}"
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(path, line, f"{cause}. Name the encoding with --encoding.") from None
    if name is None and "\0" not in text:
        say("note", f"{path} is not UTF-8 and was read as Windows-1252; --encoding names another")
    return text
