"""Read a text file in whichever encoding an editor or a spreadsheet saved it."""

import codecs
import re
import stat
from pathlib import Path

from ..errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"\x93NUMPY": "a NumPy file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_HEAD_BYTES = 4096
# Code page 1252 as Windows reads it: its five unassigned bytes stand for themselves. Digits and
# punctuation are the same in every Windows code page, so a wrong guess can only garble a name.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}


def read_text(path: Path, *, what: str, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark.

    `what` names the file in messages, as in "spec". A byte-order mark overrules `encoding`.
    """
    subject = f"The {what} {path}"
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{subject} is {kind}. Give the path of a file.")
        if status.st_size > max_bytes:
            raise InputError(
                f"{subject} is too large: {status.st_size:,} bytes, and the limit is "
                f"{max_bytes:,}. Check that it is the right file, or shorten it."
            )
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            encoding = _marked_encoding(head) or encoding or _wide_encoding(head)
            _refuse_binary(head, encoding, subject)
            file.seek(0)
            content = file.read(status.st_size)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{subject} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{subject} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None
    # Ctrl-Z is the end-of-file mark of old Windows tools.
    text = _decode(content, encoding, subject).lstrip("\ufeff").rstrip("\x1a")
    # "\r\r\n" is what Python's csv module writes on Windows without newline="".
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{subject} is damaged: line {line} holds a zero byte. Save it again.")
    return text


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 with no mark shows as a zero byte beside each digit, space and Latin letter."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= max(len(head) / 16, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _refuse_binary(head: bytes, encoding: str | None, subject: str) -> None:
    kind = next((name for start, name in _BINARY_FORMATS.items() if head.startswith(start)), None)
    try:
        if kind is None and _CONTROL.search(head.decode(encoding or "latin-1", "replace")):
            kind = "a binary file"
    except (LookupError, UnicodeError):
        raise InputError(
            f'encoding = "{encoding}" is not a text encoding. Try "utf-8", "cp1250" or "shift_jis".'
        ) from None
    if kind:
        raise InputError(f"{subject} is {kind}, not text. Save it as plain text in UTF-8.")


def _decode(content: bytes, encoding: str | None, subject: str) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            return content.decode("latin-1").translate(_WINDOWS)
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{subject} is not valid {encoding} at line {line}. Save it again in UTF-8."
        ) from None
