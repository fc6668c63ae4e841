"""A file's bytes, and its text, however it was saved."""

import codecs
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pyomo_dro.common.checks import warn
from pyomo_dro.errors import InputError

SIZE_LIMIT = 20_000_000  # bytes
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp850"]

_MOST_ALIKE = 3


@dataclass(frozen=True)
class FileOptions:
    """What settles a file that can be read in two ways, and where notes go."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    table: int | str | None = None
    notify: Callable[[str], None] = warn
    area_unit: str | None = None  # of area over height
    traces: tuple[Path, ...] = ()
    ignore: tuple[str, ...] = ()
    channel: str | None = None
    no_trace: bool = False
    peaks: tuple[float, ...] = ()  # the times of a trace's peaks, if the user gives them
    range: tuple[float, float] | None = None
    blank: Path | None = None


def without_repeats(notify: Callable[[str], None]) -> Callable[[str], None]:
    """Return a `notify` that gives only a few notes of each kind.

    A batch says the same of many rows or injections, and that would bury the other notes.
    """
    counts: Counter[str] = Counter()

    def sparing(message: str) -> None:
        counts[kind := re.sub(r"\b(row|injection) \d+", "", message)] += 1
        if counts[kind] <= _MOST_ALIKE:
            notify(message + " No more notes like this are given." * (counts[kind] == _MOST_ALIKE))

    return sparing


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > SIZE_LIMIT else file.read(SIZE_LIMIT + 1)
            size = max(path.stat().st_size, len(data))
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    if size > SIZE_LIMIT:
        raise InputError(
            f"{path} is larger than the limit of {SIZE_LIMIT // 10**6} MB; export fewer points, or "
            "only the times around the peaks."
        )
    if not data.strip():
        raise InputError(f"{path} is empty; check that it was saved.")
    return data


def decode(path: Path, data: bytes, options: FileOptions) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or options.encoding
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown; try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{path} is not {encoding} text; save it again as UTF-8.") from None

    from charset_normalizer import from_bytes

    # A table has too few words to tell code pages apart, so the most common that fits wins.
    fitting = {
        name
        for match in from_bytes(data, cp_isolation=_CODE_PAGES, threshold=0.5)
        for name in match.could_be_from_charset
    }
    guess = next((page for page in _CODE_PAGES if page in fitting), _CODE_PAGES[0])
    try:
        text = data.decode(guess)
    except UnicodeError:
        raise InputError(f"{path} is not text in a known encoding; pass --encoding.") from None
    options.notify(f"{path} is not UTF-8, and was read as {guess}; if not so, pass --encoding.")
    return text
