"""The page that --report writes: one HTML file that needs no other file, and no network."""

import base64
import hashlib
import shlex
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.45 sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em; }}
pre {{ background: #f4f4f4; padding: 1em; white-space: pre-wrap; font-size: 13px; }}
img {{ max-width: 100%; }}
th, td {{ text-align: left; vertical-align: top; padding: 0.1em 1.5em 0.1em 0; }}
td, li {{ overflow-wrap: anywhere; }}
table {{ font-size: 13px; }}
</style>
</head>
<body>
<h1>{title}</h1>
<p>pyomo_dro {version}, {date}</p>
<h2>Result</h2>
<pre>{result}</pre>
<h2>Notes</h2>
{notes}
<h2>Picture</h2>
<img alt="The picture of the result" src="data:image/png;base64,{picture}">
<h2>Inputs</h2>
{inputs}
<h2>Settings</h2>
{settings}
</body>
</html>
"""
_OUTPUTS = ("plot", "report", "as_json")


def page(context: click.Context, result: str, notes: Sequence[str], png: bytes) -> str:
    """Return the record of the command that is running. All text in it is escaped."""
    given = [
        (one, value if isinstance(value, tuple) else (value,))
        for one in context.command.params
        if one.name not in _OUTPUTS
        and (value := context.params.get(one.name or "")) is not None
        and value is not False
        and value != ()
    ]
    files = [(_label(one), *row) for one, values in given for row in _files(values)]
    settings = [
        (
            _label(one),
            "yes" if values[0] is True else " ".join(shlex.quote(str(x)) for x in values),
            "default" if _is_default(context, one) else "given",
        )
        for one, values in given
        if not isinstance(values[0], Path)
    ]
    listed = "".join(f"<li>{escape(note)}</li>\n" for note in notes)
    return _PAGE.format(
        title=escape(f"pyomo-dro {context.info_name}"),
        version=escape(version("pyomo_dro")),
        date=datetime.now().astimezone().isoformat(" ", "seconds"),
        result=escape(result),
        notes=f"<ul>\n{listed}</ul>" if notes else "<p>None.</p>",
        picture=base64.b64encode(png).decode(),
        inputs=_table(("Given as", "File", "SHA-256"), files),
        settings=_table(("Option", "Value", "Source"), settings),
    )


def _label(parameter: click.Parameter) -> str:
    return parameter.opts[0] if isinstance(parameter, click.Option) else "peak table"


def _is_default(context: click.Context, parameter: click.Parameter) -> bool:
    return context.get_parameter_source(parameter.name or "") is click.core.ParameterSource.DEFAULT


def _files(values: Iterable[Any]) -> Iterator[tuple[str, str]]:
    """Yield each file among the values, or in a folder among them, with its checksum."""
    for path in (value for value in values if isinstance(value, Path)):
        for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
            try:
                digest = hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else ""
            except OSError:
                digest = ""
            yield str(file.absolute()), digest or "cannot be read again"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>\n"

    body = "".join(line("td", row) for row in rows)
    return f"<table>\n{line('th', header)}{body}</table>" if rows else "<p>None.</p>"
