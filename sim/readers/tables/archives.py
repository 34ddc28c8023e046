"""Unpacks the data file in a zip or gzip archive, in memory and within limits."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import PurePosixPath

from plant_models.schema.spelling import suggestion
from sim.config.text import MAX_BYTES
from sim.errors import InputError
from sim.formatting import quote, quote_list
from sim.readers.messages import KeyHint, file_error

ZIP_MAGIC = b"PK\x03\x04"
MAX_NESTED_ARCHIVES = 2
_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 24
_NOT_DATA = re.compile(
    r"(?i)(^|/)(__MACOSX/|\.|readme|licen[cs]e|metadat)|\.(pdf|html?|xslt?|xsd|md|png|jpe?g)$|/$"
)


def unpack(data: bytes, member: str | None) -> tuple[bytes, str | None]:
    """Return the data file within any archives, and what remains of `member` to select a worksheet with.

    `member` names one of a zip archive's files, or a workbook's sheet as "book.xlsx/Sheet1". Data that is no
    archive is returned as it is.
    """
    for _ in range(MAX_NESTED_ARCHIVES + 1):
        try:
            if data.startswith(_GZIP_MAGIC):
                data = _gunzip(data)
            elif data.startswith(ZIP_MAGIC):
                with zipfile.ZipFile(io.BytesIO(data)) as archive:
                    if any(name.startswith("xl/") for name in archive.namelist()):
                        return data, member
                    data, member = _unzip(archive, member)
            else:
                return data, member
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"is a damaged Excel workbook or archive ({error}). Download it again."
            ) from None
    raise InputError(
        f"has archives within archives, and the limit is {MAX_NESTED_ARCHIVES} levels. Unpack it."
    )


def _check_unpacked_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"unpacks to more than the limit of {MAX_BYTES / 1e6:,.0f} MB. "
            "Keep only the dates and columns that you need."
        )


def _gunzip(data: bytes) -> bytes:
    # The last four bytes state the size. They are anything in a truncated file, and deflate packs 1032:1 at most.
    stated_size = int.from_bytes(data[-4:], "little")
    if stated_size <= 1032 * len(data):
        _check_unpacked_size(stated_size)
    unpacked = io.BytesIO()
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
        while chunk := file.read(_CHUNK_BYTES):
            _check_unpacked_size(unpacked.tell() + len(chunk))
            unpacked.write(chunk)
    return unpacked.getvalue()


def _unzip(archive: zipfile.ZipFile, requested: str | None) -> tuple[bytes, str | None]:
    if "mimetype" in archive.namelist():
        raise InputError("is an OpenDocument file. Save it as .xlsx or CSV.")
    member, sheet = _select_member(archive.infolist(), requested)
    if member.flag_bits & 1:
        raise InputError("is an archive with a password. Unpack it.")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("is a zip archive with an unusual compression method. Unpack it.")
    _check_unpacked_size(member.file_size)
    with archive.open(member) as file:
        # Reading no more than the stated size keeps a false statement from filling the memory.
        return file.read(member.file_size), sheet


def _select_member(
    members: list[zipfile.ZipInfo], requested: str | None
) -> tuple[zipfile.ZipInfo, str | None]:
    for member in members if requested else []:
        for name in (member.filename, PurePosixPath(member.filename).name):
            match = re.fullmatch(rf"{re.escape(name)}(?:/(.+))?", requested or "", re.IGNORECASE)
            if match and not member.is_dir():
                return member, match[1]
    candidates = [member for member in members if member.file_size and not _NOT_DATA.search(member.filename)]
    if len(candidates) == 1:
        return candidates[0], requested
    if not candidates:
        raise InputError("is an archive with no data file in it.")
    names = [member.filename for member in sorted(candidates, key=lambda member: -member.file_size)]
    if requested:
        hint = suggestion(requested, names)
        raise InputError(f"has no file {quote(requested)}.{hint} Its files are {quote_list(names)}.")
    raise file_error(
        f"holds several files: {quote_list(names)}.", "Add ", KeyHint.choice("sheet", names), ", or another."
    )
