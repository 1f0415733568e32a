"""From a file to its bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from .options import MOST_BYTES, Findings, option

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 949, 950)] + ["gb18030"]
_FORMATS = "Save the network as a text table such as CSV, or as .npy, .npz or .mat."


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"Unpacked, the file is larger than the limit of {MOST_BYTES / 1e9:g} GB. Keep a "
            "shorter stretch of time, or give a list of contacts in place of a dense stack."
        )


def _member(archive: zipfile.ZipFile, wanted: str | None) -> str | None:
    """The one file that holds the network, or None if the archive is an .npz."""
    names = [
        name
        for name in archive.namelist()
        if not re.search(r"/$|(^|/)(\.[^/.]|__MACOSX|readme|licen[cs]e)", name, re.IGNORECASE)
    ]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise ValueError(f"This is a spreadsheet or a document. {_FORMATS}")
    if names and all(name.endswith(".npy") for name in names):
        return None
    chosen = [name for name in names if (wanted or "edges.csv") in (name, PurePosixPath(name).name)]
    if len(chosen) == 1 or len(names) == 1:
        return (chosen or names)[0]
    if not names:
        raise ValueError("The archive holds no data file.")
    raise ValueError(
        f"The archive holds {len(names)} files: {', '.join(names[:10])}. "
        f"Name one, as in {option('variable', names[0])}."
    )


def unpack(path: Path, wanted: str | None, notes: Findings) -> bytes:
    """A file's contents. Compression is known by the first bytes, whatever the name."""
    with path.open("rb") as file:
        start = file.read(8)
    try:
        for magic, opener in _STREAMS.items():
            if start.startswith(magic):
                # A stream does not record its size, so measure it before keeping any of it.
                with opener(path) as stream:
                    _check_size(stream.seek(MOST_BYTES + 1))
                    stream.seek(0)
                    return stream.read()
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(path) as archive:
                if (name := _member(archive, wanted)) is not None:
                    _check_size(size := archive.getinfo(name).file_size)
                    if len(archive.namelist()) > 1:
                        notes["read from"] = name
                    with archive.open(name) as member:
                        return member.read(size + 1)
    except _DAMAGE as error:
        raise ValueError(
            f"The file is damaged, cut short or locked ({error}). Fetch or unpack it again."
        ) from None
    _check_size(path.stat().st_size)
    return path.read_bytes()


def _declared(data: bytes) -> str | None:
    """The Unicode form that a byte-order mark, or a zero in every other byte, gives away."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > max(len(data[:400]) / 4, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes) -> str:
    """The likeliest legacy encoding, or UTF-8 if that is what most of the text is in."""
    from charset_normalizer import from_bytes

    lines: dict[bytes, None] = {}
    for line in io.BytesIO(data):
        if not line.isascii():
            lines[line[:1000]] = None
            if len(lines) == 1000:
                break
    sample = b"".join(lines)
    foreign = re.sub(r"[\0-\x7f]", "", sample.decode(errors="replace"))
    if 2 * foreign.count("\ufffd") <= len(foreign):
        return "utf-8"
    # A few lone accents are too little for the detector, and are mostly Western European.
    lone = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample)
    if lone and not re.search(r"[^\W\d][¡-¿×÷]|[¡-¿×÷][^\W\d]", sample.decode("cp1252")):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def decode(data: bytes, encoding: str | None, notes: Findings) -> str:
    """The text, with every kind of line end turned into a newline."""
    encoding = encoding or _declared(data)
    if data[257:262] == b"ustar":
        raise ValueError("This is a tar archive. Unpack it, and give the file inside.")
    if encoding is None and data[:4096].count(0) > 8:
        raise ValueError(f"This is a binary file of an unknown kind. {_FORMATS}")
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            encoding = _code_page(data)
            text = data.decode(encoding)
            notes["encoding"] = (
                f"{encoding}, a guess; if names look wrong, give {option('encoding')}"
            )
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        raise ValueError(
            f"On line {line}, the byte {data[error.start]:#x} is not valid {encoding}. Mend the "
            f"line, or name the encoding, as in {option('encoding', 'cp1252')}."
        ) from None
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise ValueError(f"On line {line} there is a zero byte, which is not text. {_FORMATS}")
    return text
