"""Join the files in `assets/` and a page's data into one HTML file.

No text from a user is ever put into the markup. It travels as JSON, in which the characters that mean something to HTML
are escaped, and the scripts set it as the text of elements. The page's content security policy then lets only those
scripts run, and lets nothing be fetched.

A part is the piece of a page that shows one image. It holds the image's data and its previews, which are PNGs or JPEGs.
"""

import base64
import hashlib
import json
import shutil
from collections.abc import Iterable
from importlib.resources import files as package_files
from pathlib import Path
from typing import IO, Any

from restore_cli import files
from restore_cli.jobs.charts import printable
from restore_cli.jobs.curves import Chart, ChartAxis
from restore_cli.jobs.log import json_safe
from restore_cli.version import __version__

# A browser reads a page of this size in a second or two. docs/report.md states both limits.
MOST_PAGE_BYTES = 60 * 10**6
MOST_IMAGE_BYTES = 30 * 10**6  # for one image of a report

_SHARED_SCRIPTS = ("elements.js", "charts.js", "previews.js", "viewer.js", "controls.js")
# JSON's escapes for the characters with which a string could close its element or start another.
_HTML_ESCAPES = {ord(character): f"\\u{ord(character):04x}" for character in "<>&"}


def write_document(path: Path, kind: str, index: dict[str, Any], parts: Iterable[Path]) -> None:
    """Write a page whose `kind` is "report" or "sheet".

    `index` is the data that the page reads when it opens. `parts` are the files that `write_part` has made.
    """
    script = "\n".join(['"use strict";', *(_asset(name) for name in (*_SHARED_SCRIPTS, f"{kind}.js"))])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    head = _asset("head.html").format(digest=digest, style=_asset("page.css"), version=__version__)
    body = _asset(f"{kind}.html").format(controls=_asset("controls.html"))
    with files.atomic_path(path) as temporary, temporary.open("wb") as page:
        page.write((head + body).encode() + _json_element("index", index))
        for part in parts:
            with part.open("rb") as source:
                shutil.copyfileobj(source, page)
        page.write(f"<script>{script}</script>\n</body>\n</html>\n".encode())


def write_part(path: Path, number: int, data: dict[str, Any], previews: IO[bytes]) -> None:
    """Save one image's data and its `previews` as two elements, which the page parses only when it shows that image."""
    with path.open("wb") as part:
        part.write(_json_element(f"data-{number}", data))
        part.write(f'<script type="text/plain" id="previews-{number}">'.encode())
        previews.seek(0)
        shutil.copyfileobj(previews, part)
        part.write(b"</script>\n")


def chart_data(chart: Chart) -> dict[str, Any]:
    """Describe a chart for `charts.js`, with every coordinate as a fraction of its axis."""
    curves = []
    for curve in chart.curves:
        points = [(round(chart.x.fraction_at(x), 3), round(chart.y.fraction_at(y), 3)) for x, y in curve.points]
        curves.append({"run": curve.trial, "colour": curve.colour, "points": points})
    return {
        "title": chart.title,
        "xLabel": chart.x_label,
        "xTicks": _tick_data(chart.x),
        "yTicks": _tick_data(chart.y),
        "curves": curves,
    }


def _tick_data(axis: ChartAxis) -> list[tuple[float, str]]:
    return [(round(axis.fraction_at(value), 3), label) for value, label in axis.ticks]


def _asset(name: str) -> str:
    return (package_files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _json_element(name: str, data: dict[str, Any]) -> bytes:
    """Return an element whose id is `name`, and which holds the data as JSON that cannot be taken for markup."""
    printable_data = _with_printable_strings(json_safe(data))
    text = json.dumps(printable_data, separators=(",", ":"), allow_nan=False).translate(_HTML_ESCAPES)
    return f'<script type="application/json" id="{name}">{text}</script>\n'.encode()


def _with_printable_strings(value: Any) -> Any:
    """Replace control codes, Unicode's overrides of the text direction, and undecodable bytes in every string."""
    if isinstance(value, dict):
        return {key: _with_printable_strings(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_printable_strings(item) for item in value]
    return printable(value) if isinstance(value, str) else value
