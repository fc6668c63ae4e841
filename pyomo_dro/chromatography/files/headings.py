"""What a column heading means."""

import re
import unicodedata
from typing import NamedTuple

from pyomo_dro.chromatography.files.cells import Cell

SECONDS = {
    **dict.fromkeys(["ms", "msec"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
}
_LITRES = {"\u03bcl": 1e-6, "ul": 1e-6, "ml": 1e-3, "l": 1.0}
_MEASURES = {
    **{unit: ("time", size) for unit, size in SECONDS.items()},
    **{unit: ("volume", size) for unit, size in _LITRES.items()},
    "cv": ("column volumes", 1.0),
}
_BRACKETS = re.compile(r"\(([^)]*)\)|\[([^\]]*)\]")

# A role's groups of headings, the most fitting first. Two headings of one group are ambiguous.
_RETENTION = (
    "retentiontime rettime retentime rtime rt tr retention apexrt peakrt apextime "
    "retentionvolume retvolume"
)
_HALF_WIDTH = (
    "fwhm w05 w50 wh w12 wh2 pwhh halfwidth halfheightwidth widthathalfheight widthhalfheight "
    "widthathalfmaximum peakwidthathalfheight halfheightpeakwidth fullwidthathalfmaximum"
)
_PLATES = (
    "plates theoreticalplates platecount platenumber ntp uspplatecount epplatecount tplates plate "
    "tplate numberoftheoreticalplates theoreticalplatesusp platesep platesusp"
)
_ROLES = {
    "name": [
        "name peakname compoundname componentname speciesname",
        "species compound component analyte substance",
    ],
    "number": ["peak peakid peakno peaknumber pk", "no", "id"],
    "amount": ["amount"],
    "area": [
        "area peakarea corrarea",
        "area% %area peakarea% relarea relativearea areapercent %oftotalpeakarea",
    ],
    "height": ["height peakheight"],
    "area/height": ["ah areaheight"],
    "t_min": ["tmin rtmin early tearly earliest"],
    "t_nominal": ["tnominal tnom nominal rtnominal", _RETENTION, "time"],
    "t_max": ["tmax rtmax late tlate latest"],
    "start": ["start starttime peakstart peakstarttime itime procfrom begin startvolume from"],
    "end": ["end endtime peakend peakendtime ftime procto stop stoptime endvolume to"],
    "amount unit": ["unit units amountunit amountunits"],
    "divisor": ["rrf relativeresponsefactor relresponsefactor relativeresponse"],
    "multiplier": ["correctionfactor"],
    "response": ["rf responsefactor respfactor"],
    "plates": [_PLATES],
    "sigma": ["sigma \u03c3 stddev standarddeviation"],
    "width": [_HALF_WIDTH, "width peakwidth w", "basewidth baselinewidth widthatbase widthbase wb"],
    "tailing": [
        "tailing usptailing tailingfactor usptailingfactor tailingf tailusp tf symmetryfactor"
    ],
    "asymmetry": ["asymmetry asymmetryfactor asym asym10 peakasymmetry"],
    "injection": [
        "injection injectionname injectionid inj injno run replicate",
        "samplename sample datafile",
    ],
    "signal": [
        "signal signaldescription signalname channel channelname detector wavelength lambda \u03bb"
    ],
    # Only a vendor's layout gives a column one of these roles.
    "front/back": ["<frontoverback>"],
    "span": ["<starttoend>"],
    "skew": ["<skew>"],
    "skew scale": ["<skewscale>"],
}
_KNOWN = {
    heading: (role, rank)
    for role, groups in _ROLES.items()
    for rank, group in enumerate(groups)
    for heading in group.split()
}
_SHARES = ("area", "height")


class Heading(NamedTuple):
    text: str
    key: str  # its letters and digits, without the unit
    unit: str

    @property
    def role(self) -> str | None:
        return _KNOWN.get(self.key, (None,))[0]

    @property
    def rank(self) -> int:
        return _KNOWN[self.key][1]

    @property
    def measure(self) -> tuple[str, float] | None:
        """Return what its unit measures, as "time" or "volume", and how large the unit is."""
        words = re.findall(r"[^\W\d_]+", self.unit)
        return next((_MEASURES[word] for word in words if word in _MEASURES), None)

    def with_unit(self, unit: str) -> "Heading":
        unit = f"{self.unit} {unicodedata.normalize('NFKC', unit).casefold()}".strip()
        return self._replace(unit=unit, key=self.key + "%" * (unit == "%" and self.key in _SHARES))


def text_of(cell: Cell) -> str:
    """Return a cell as a name. A spreadsheet stores 32 as 32.0."""
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else f"{cell:.15g}"


def heading(cell: Cell) -> Heading:
    text = text_of(cell)
    plain = unicodedata.normalize("NFKC", text).casefold()
    unit = " ".join(round_ + square for round_, square in _BRACKETS.findall(plain))
    plain = _BRACKETS.sub(" ", plain)
    key = _squeezed(plain)
    # A unit can also follow bare: "RT / min", "time_s", "Width at 50%".
    trailing = re.fullmatch(
        r"(.+?)[\s/,_@]+(?:(?:in|at)\s+)?([a-z]+|\d+\s?%(?: height)?)\s*", plain
    )
    if trailing and _squeezed(trailing[1]) in _KNOWN:
        is_unit = trailing[2] in _MEASURES or "%" in trailing[2]
        if is_unit and (key not in _KNOWN or "/" in plain):
            key, unit = _squeezed(trailing[1]), f"{trailing[2]} {unit}"
    return Heading(text, key, "").with_unit(unit)


def without_sample_names(headings: list[Heading]) -> list[Heading]:
    """Read 'mix 1 RT', 'mix 1 Area', 'mix 2 RT' and so on by the words that name no sample."""
    if any(head.role == "t_nominal" for head in headings):
        return headings

    def known(whole: Heading) -> Heading:
        words = re.split(r"(?<=[\s_:])", whole.text)
        parts = [words[k:] for k in range(1, len(words))]
        parts += [words[:k] for k in range(len(words) - 1, 0, -1)]
        candidates = (heading("".join(part)) for part in parts)
        best = next(
            (one for one in candidates if one.role not in (None, "injection", "number")), whole
        )
        return best._replace(text=whole.text, unit=whole.unit or best.unit)

    read = [head if head.role else known(head) for head in headings]
    counts = [sum(one.role == role for one in read) for role in ("t_nominal", "area", "amount")]
    return read if 1 < counts[0] <= max(counts[1:]) else headings


def joined(cells: list[Cell]) -> list[Cell]:
    """Put together the words of known headings that a split on spaces took apart."""
    result: list[Cell] = []
    while cells:
        spans = ((n, " ".join(map(text_of, cells[:n]))) for n in range(min(len(cells), 5), 1, -1))
        size, whole = next(((n, span) for n, span in spans if _is_one_heading(span)), (1, cells[0]))
        result.append(whole)
        cells = cells[size:]
    return result


def _is_one_heading(text: str) -> bool:
    return heading(text).role is not None and not text.startswith("#")


def _squeezed(text: str) -> str:
    return re.sub(r"[^\w%<>]|_", "", text)
