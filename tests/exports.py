"""Write made-up peaks as each instrument would. A peak is (name, time, area, half-height width)."""

import io
import math

import openpyxl
import xlwt
from scipy.io import netcdf_file


def height(area, width):
    """Of a normal peak whose area is in seconds."""
    return area / (60 * width) * math.sqrt(4 * math.log(2) / math.pi)


def plates(time, width):
    return round(8 * math.log(2) * (time / width) ** 2)


def lines(rows, separator):
    return "".join(separator.join(map(str, row)) + "\r\n" for row in rows)


def trace_csv(times, signal, unit="min"):
    rows = ((f"{t:.5f}", f"{y:.5f}") for t, y in zip(times, signal, strict=True))
    return lines([(f"Time ({unit})", "UV (mAU)"), *rows], ",")


def numbered(peaks):
    return [(k, *peak, height(*peak[2:])) for k, peak in enumerate(peaks, 1)]


def chemstation_report(peaks, signal="1: DAD1 A, Sig=254,4"):
    header = (
        "Peak RetTime Type  Width     Area      Height     Area    Name\n"
        "  #   [min]        [min]   [mAU*s]     [mAU]        %\n"
        "----|-------|----|-------|----------|----------|--------|------------\n"
    )
    text = f"Data File C:\\DATA\\X.D\n{'=' * 60}\n\nSignal {signal}\n\n{header}"
    for k, name, time, area, width, top in numbered(peaks):
        if k == 3:
            text += (
                f"\nInstrument 1 1/2/2020 3:04:05 PM      Page 1 of 2\n\fData File X.D\n\n{header}"
            )
        size = f"{area:.5e}".replace("e+0", "e") if area >= 1e4 else f"{area:.5f}"
        text += f"{k:4}{time:8.3f} VV S{width:8.4f}{size:>11}{top:11.5f}{1:9.4f} {name}\n"
    return f"{text}\nTotals :                  1.00000    1.00000\n\n"


def chemstation_csv(peaks):
    return lines(
        [(k, t, '"BV  "', w, a, h, 1.0) for k, _, t, a, w, h in numbered(peaks)], ","
    ).encode("utf-16")


def scans(time, width):
    return [round(200 * (time + k * width)) - 300 for k in (-2, 0, 2)]


def msd_report(peaks):
    text = " peak  R.T. first  max last  PK   peak      corr.   corr.    % of\n"
    text += (
        "   #   min   scan scan scan  TY  height     area    % max.   total\n ---  ----- -----\n"
    )
    for k, _, time, area, width, top in numbered(peaks):
        text += f"{k:3} {time:7.3f}  {' '.join(map(str, scans(time, width)))}"
        text += f" BV 2 {top:.4f} {area:.2f}  13.80%  11.329%\n"
    return f"{text}\n           Sum of corrected areas:    2740700\n"


def msd_results(peaks):
    rows = [["[contents]"], ["count=2"], ["[INT TIC: data.ms]"], ["Time=", "Mon Jan 02 2020"]]
    rows.append(
        [
            "Header=",
            '"Peak"',
            '"R.T."',
            '"First"',
            '"Max"',
            '"Last"',
            '"PK  TY"',
            '"Height"',
            '"Area"',
            '"Pct Max"',
        ]
    )
    rows += [
        (f"{k}=", k, t, *scans(t, w), '"  M "', h, a, 1.0) for k, _, t, a, w, h in numbered(peaks)
    ]
    rows += [
        ["[PBM Apex]"],
        ["Header=", '"PK"', '"RT"', '"Area Pct"', '"Library/ID"'],
        ["1=", 1, 4.1, 9.0, "x"],
    ]
    return lines(rows, ",")


def openlab(peaks):
    rows = [
        ["Signal:", "DAD1A"],
        ["RT [min]", "Type", "Width [min]", "Area", "Height", "Area%", "Name"],
    ]
    rows += [
        (t, "BV", round(3.7 * w, 4), a, h, 1.0, name) for _, name, t, a, w, h in numbered(peaks)
    ]
    return lines([*rows, ["", "", "Sum", 1.5], [], ["Printed by the system"]], ",")


def labsolutions(peaks, separator="\t"):
    rows = [
        ["[Header]"],
        ["Application Name", "LabSolutions"],
        [],
        ["[Peak Table(Detector A-Ch1)]"],
    ]
    rows += [["# of Peaks", 0], [], ["[Peak Table(Detector B-Ch1)]"], ["# of Peaks", len(peaks)]]
    rows.append(
        ["Peak#", "R.Time", "Area", "Height", "A/H", "Mark", "ID#", "Name", "Plate #", "Tailing"]
    )
    for k, name, t, a, w, h in numbered(peaks):  # the second is unresolved
        rows.append(
            (
                k,
                t,
                a,
                h,
                round(a / h, 3),
                " V ",
                "",
                name,
                *((3, "0.000") if k == 2 else (plates(t, w), 1.0)),
            )
        )
    rows += [
        [],
        ["[Compound Results(Detector B)]"],
        ["ID#", "Name", "R.Time", "Area"],
        [1, "x", 4.1, 5],
    ]
    return lines(
        [*rows, [], ["[LC Chromatogram(Detector B-Ch1)]"], ["R.Time (min)", "Intensity"], [0.0, 0]],
        separator,
    )


def labsolutions_run(peaks, times, signal):
    """One injection with its trace. A peak is (name, time, area)."""
    rows = [["[Header]"], ["[Peak Table(Detector A)]"], ["Peak#", "Name", "R.Time", "Area"]]
    rows += [(k, *peak) for k, peak in enumerate(peaks, 1)]
    rows += [["[LC Chromatogram(Detector A-Ch1)]"], ["R.Time (min)", "Intensity"]]
    return lines([*rows, *zip(times, signal, strict=True)], "\t")


def chromeleon_rows(peaks):
    rows = [
        ["Integration Results"],
        ["No.", "Peak Name", "Retention Time", "Area", "Height", "Relative Area", "Amount"],
    ]
    rows += [["", "", "min", "mAU*s", "mAU", "%", ""], ["", "", *["UV_VIS_1"] * 5]]
    rows += [[k, name, t, a, h, 1.0, "n.a."] for k, name, t, a, _, h in numbered(peaks)]
    return [*rows, ["n.a.", "absent", *["n.a."] * 5], ["Total:", "", "", 1.5, 2.5, 100.0]]


def chromeleon(peaks):
    return lines(chromeleon_rows(peaks), "\t").replace(".", ",").replace("n,a,", "n.a.")


def xls(peaks):
    book, saved = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Integration")
    for i, row in enumerate(chromeleon_rows(peaks)):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(saved)
    return saved.getvalue()


def xlsx(**sheets):
    """A sheet whose name starts with an underscore is hidden."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name.startswith("_") else "visible"
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def empower(peaks):
    rows = [['"#"', '"Name"', '"RT"', '"Area"', '"% Area"', '"Height"', '"Width"']]
    return lines(
        rows
        + [(k, f'"{n}"', t, a, 1.0, h, round(200 * w, 1)) for k, n, t, a, w, h in numbered(peaks)],
        "\t",
    )


def clarity(peaks):
    rows = [
        ["Result Table (Uncal)"],
        ["", "Reten. Time [min]", "Area [mV.s]", "W05 [min]", "Compound Name"],
    ]
    rows += [(k, t, a, w, name) for k, name, t, a, w, _ in numbered(peaks)]
    return lines([*rows, ["", "Total", 1.5]], "\t")


def openlab_boxes(peaks):
    def boxes(*cells):
        texts = [str(cell) for cell in cells]
        depth = range(0, max(map(len, texts)), 7)
        walls = (
            "\u2502".join(["", *(text[k : k + 7].ljust(7) for text in texts), "\n"]) for k in depth
        )
        return "".join(walls) + "\u251c" + "\u2500" * 40 + "\n"

    text = boxes("Signal:", "DAD1A") + boxes(
        "RT [min]", "Type", "Width [min]", "Area", "Height", "Name"
    )
    rows = (
        boxes(t, "BV", round(3.3 * w, 4), a, round(h, 6), n) for _, n, t, a, w, h in numbered(peaks)
    )
    return text + "".join(rows) + boxes("", "", "Sum", 1.5)


def totalchrom(peaks):
    rows = [
        ["Peak", "Time", "Area", "Height", "Area", "BL"],
        ["#", "[min]", "[uV*s]", "[uV]", "[%]", ""],
    ]
    rows += [(k, t, a, h, 1.0, "BB") for k, _, t, a, _, h in numbered(peaks)]
    rows += [["-", 99.5, 0, 0, 0, ""], ["", "", sum(peak[2] for peak in peaks), 1.5, 100]]
    return lines([*rows, ["Missing Component Report"], ["absent", 99.5]], ",")


def labsolutions_gcms(peaks):
    rows = [["[MC Peak Table]"], ["# of Peaks", len(peaks)]]
    rows.append(["Peak#", "Ret.Time", "Proc.From", "Proc.To", "Area", "Height", "Name"])
    rows += [(k, t, t - 2 * w, t + 2 * w, a, h, name) for k, name, t, a, w, h in numbered(peaks)]
    return lines(rows, "\t")


def unicorn(peaks):
    rows = [
        [
            "No",
            "Peak name",
            "Retention (ml)",
            "Area (ml*mAU)",
            "Width (ml)",
            "Width at half height (ml)",
        ]
    ]
    return lines(
        rows + [(k, n, t, a, 3 * w, w) for k, n, t, a, w, _ in numbered(peaks)], "\t"
    ).encode("utf-16")


def hplc_py(peaks, skew=0.0):
    rows = [
        ["", "retention_time", "scale", "skew", "amplitude", "area", "signal_maximum", "peak_id"]
    ]
    return lines(
        rows
        + [(0, t, w / 2.354820045, skew, 1.0, a, h, k) for k, _, t, a, w, h in numbered(peaks)],
        ",",
    )


def andi(peaks):
    saved = io.BytesIO()
    file = netcdf_file(saved, "w")
    file.retention_unit = "minutes"
    file.createDimension("peak_number", len(peaks))
    _, _, time, area, width, top = map(list, zip(*numbered(peaks), strict=True))
    width[0], top[-1] = 0, -1  # unknown
    for name, values in {
        "retention_time": time,
        "area": area,
        "width": width,
        "height": top,
    }.items():
        file.createVariable(f"peak_{name}", "f", ("peak_number",))[:] = values
    file.flush()
    return saved.getvalue()


def plain(peaks):
    return lines(
        [["Name", "RT [min]", "Area", "Width (50%)", "Note"], *((*peak, "ok") for peak in peaks)],
        ",",
    )


LAYOUTS = {
    "ChemStation report": chemstation_report,
    "REPORT01.CSV": chemstation_csv,
    "rteres.txt": msd_report,
    "RESULTS.CSV": msd_results,
    "OpenLab": openlab,
    "LabSolutions": labsolutions,
    "LabSolutions with commas": lambda peaks: labsolutions(peaks, ","),
    "Chromeleon": chromeleon,
    "xls": xls,
    "xlsx": lambda peaks: xlsx(results=chromeleon_rows(peaks)),
    "Empower": empower,
    "UNICORN": unicorn,
    "hplc-py": hplc_py,
    "ANDI": andi,
    "plain": plain,
    "Clarity": clarity,
    "OpenLab in boxes": openlab_boxes,
    "TotalChrom": totalchrom,
    "LabSolutions GC-MS": labsolutions_gcms,
}
WITHOUT_NAMES = ("REPORT01.CSV", "rteres.txt", "RESULTS.CSV", "hplc-py", "ANDI", "TotalChrom")
