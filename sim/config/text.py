"""Reads a file's bytes, and decodes them as text in whichever encoding its editor used."""

import codecs
import re
import stat
from pathlib import Path

from plant_models.schema.spelling import suggestion
from sim.config.paths import add_input
from sim.errors import InputError, errors_from

MAX_BYTES = 1_000_000_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_text(path: Path) -> str:
    """Return the text of a file. An error names the file."""
    with errors_from(path):
        return decode(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """Return the bytes of a regular file. An error leaves the file's name to the caller."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError("is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is not an ordinary file. Save its contents to one.")
        check_size(status.st_size)
        add_input(path)
        return path.read_bytes()
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"no such file.{_escape_advice(path) or _nearest_name(path)}") from None
    except PermissionError:
        raise InputError("no permission to read it. If another program has it open, close that.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot be read: {reason}.{_escape_advice(path)}") from None


def check_size(size: int, limit: int = MAX_BYTES) -> None:
    """Raise `InputError` if a size in bytes exceeds the limit."""
    if size > limit:
        raise InputError(
            f"holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. "
            "Keep only the dates and columns that you need."
        )


def decode(data: bytes) -> str:
    """Return bytes as text, with `\\n` line ends and no byte order mark. Refuse binary data."""
    encoding = _wide_encoding(data)
    text = data.decode(encoding, errors="replace") if encoding else _decode_8_bit(data)
    # DOS ends a file with Ctrl-Z, and a logger that loses power leaves NULs.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if len(_CONTROL_CHARACTER.findall(text, 0, 4096)) > min(len(text), 4096) / 50:
        raise InputError("is not a text file. Save it as text, in UTF-8.")
    text = text.replace("\x00", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even = data[0:2000:2]
    odd = data[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _decode_8_bit(data: bytes) -> str:
    """Decode UTF-8, and each invalid byte as Windows-1252: a file edited in two programs can hold both."""
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    for byte in range(0x80, 0x100):
        text = text.replace(chr(0xDC00 + byte), bytes([byte]).decode("cp1252", errors="replace"))
    return text


def _escape_advice(path: Path) -> str:
    """Return advice for a Windows path in which TOML took a backslash for an escape, or else ""."""
    for letter, character in zip("btnfr", "\b\t\n\f\r", strict=True):
        if character in str(path):
            return (
                f" In double quotes, \\{letter} is a control character. Write the path with forward slashes."
            )
    return ""


def _nearest_name(path: Path) -> str:
    try:
        return suggestion(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        return ""
