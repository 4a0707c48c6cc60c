"""From a file as it was saved to UTF-8 with LF line ends."""

import codecs
import re
from pathlib import Path

from .messages import InputError, say

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_UNSUPPORTED = {
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x89HDF|MATLAB \d\.\d MAT": "an HDF5 or MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"(RD[AX]\d\n)?X\n\0\0": "an R data file",
    rb"SQLite format 3": "an SQLite database",
    rb"%PDF-": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"\s*(\{\s*\"|\[\s*[\[{\"\d][^\n]*[\]}],|\[\s*[\[{]\s)": "JSON",
    rb"\s*(//.*\s*)*(strict\s+)?(di)?graph\b[^\n,;]*\s*\{(?![}'])": "Graphviz's DOT",
    rb"(c\b.*\n)*p (edge|col|sp|max|min) \d+ \d+": "a DIMACS graph",
    rb"(?i:\s*dl[\s,]+n\s*=)": "UCINET's DL",
    rb"LEDA\.GRAPH": "a LEDA graph",
    rb"version https://git-lfs": "a Git LFS pointer in the place of the data",
}


def read_text(path: Path, data: bytes, encoding: str | None) -> bytes:
    """`encoding` applies to files that are not Unicode."""
    for pattern, kind in _UNSUPPORTED.items():
        if re.match(pattern, data[:4096].removeprefix(codecs.BOM_UTF8)):
            raise InputError(path, None, f"got {kind}, which is not supported: save it as CSV")
    if not data.isascii() or b"\0" in data:
        data = _decode(path, data, encoding).replace("\ufeff", "").encode()
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(path, line, "expected text, got a zero byte")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS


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
