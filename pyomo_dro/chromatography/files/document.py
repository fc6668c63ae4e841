"""A file that has been opened, in every form in which a layout may want to look at it."""

import re
from dataclasses import dataclass
from pathlib import Path

from pyomo_dro.chromatography.files.cells import Reading, text_readings
from pyomo_dro.chromatography.files.decoding import FileOptions, decode, read_bytes
from pyomo_dro.chromatography.files.workbooks import OLE_MARK, ZIP_MARK, sheet_readings
from pyomo_dro.errors import InputError

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02")
_ARCHIVE_MARKS = (b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!\x1a")


@dataclass(frozen=True)
class Document:
    path: Path
    data: bytes
    text: str  # empty unless it is a text file
    readings: list[Reading]
    options: FileOptions

    @classmethod
    def open(cls, path: Path, options: FileOptions) -> "Document":
        data = read_bytes(path)
        if data.startswith((ZIP_MARK, OLE_MARK)):
            return cls(path, data, "", sheet_readings(path, data, options), options)
        if data.startswith(NETCDF_MARKS):
            return cls(path, data, "", [], options)
        if data.startswith(_ARCHIVE_MARKS):
            raise InputError(
                f"{path} is an archive, not a table; unpack it, or export a peak table."
            )
        text = decode(path, data, options).lstrip("\ufeff").rstrip("\x1a\x00")
        text = re.sub(r"\x1b\[[0-9;]*[mK]", "", text)  # the colours of a terminal
        if "\x00" in text:
            raise InputError(f"{path} is not text; export it as .csv or .xlsx, or pass --encoding.")
        if "\r" in text:
            text = re.sub(
                r"\r+\n?",
                lambda end: "\n" * (1 if "\n" in end[0] else len(end[0])),
                text.replace("\r\n", "\n"),
            )
        return cls(path, data, text, text_readings(str(path), text), options)

    def source_of(self, reading: Reading) -> str:
        return str(self.path) if reading.sheet is None else f"{self.path}, sheet {reading.sheet!r}"
