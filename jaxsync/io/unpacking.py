"""From a file to its bytes, and from bytes to text."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any
from xml.parsers import expat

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
_FORMATS = "Save the network as .csv, .xlsx, .graphml, .npy or .mat, for example."


def check_size(size: int, share: float = 1) -> None:
    """A format that takes more memory to read gets a `share` of the limit."""
    if size > share * MOST_BYTES:
        raise ValueError(
            f"Unpacked, the file is larger than the limit of {share * MOST_BYTES / 1e9:g} GB. "
            "Keep a shorter stretch of time, or give a list of contacts."
        )


def check_xml(data: bytes) -> None:
    """Entities could fetch or expand something, and only the start of a document defines them."""

    def doctype(name: str, system: Any, public: Any, has_definitions: int) -> None:
        if has_definitions:
            raise ValueError(
                "The XML has definitions in its <!DOCTYPE …>, which could fetch other files or "
                "expand without end. Remove them."
            )

    def stop(*_: Any) -> None:
        raise StopIteration

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler, parser.StartElementHandler = doctype, stop
    with contextlib.suppress(StopIteration, expat.ExpatError):
        parser.Parse(data, True)


def _member(archive: zipfile.ZipFile, wanted: str | None) -> str | None:
    """The one file that holds the network, or None if the archive is an .npz or .xlsx."""
    names = [
        name
        for name in archive.namelist()
        if not re.search(r"/$|(^|/)(\.[^/.]|__MACOSX|readme|licen[cs]e)", name, re.IGNORECASE)
    ]
    workbook = "[Content_Types].xml" in names and "xl/workbook.xml" in names
    if {"[Content_Types].xml", "mimetype"} & set(names) and not workbook:
        raise ValueError(f"This is a document, or a spreadsheet other than .xlsx. {_FORMATS}")
    if workbook or (names and all(name.endswith(".npy") for name in names)):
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
                    check_size(stream.seek(MOST_BYTES + 1))
                    stream.seek(0)
                    return stream.read()
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(path) as archive:
                if (name := _member(archive, wanted)) is not None:
                    check_size(size := archive.getinfo(name).file_size)
                    if len(archive.namelist()) > 1:
                        notes["read from"] = name
                    with archive.open(name) as member:
                        return member.read(size + 1)
    except _DAMAGE as error:
        raise ValueError(
            f"The file is damaged, cut short or locked ({error}). Fetch or unpack it again."
        ) from None
    check_size(path.stat().st_size)
    return path.read_bytes()


def _declared(data: bytes) -> str | None:
    """What a byte-order mark, a zero in every other byte, or the start of XML gives away."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > max(len(data[:400]) / 4, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    if named := re.match(rb"""\s*<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", data, re.IGNORECASE):
        with contextlib.suppress(LookupError):
            "a".encode(name := named[1].decode())
            return name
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
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an .xls file, or a workbook with a password. Save it as .xlsx.")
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
