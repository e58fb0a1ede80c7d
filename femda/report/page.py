"""One self-contained HTML page: sections of text, and the data that its script draws. All text is escaped."""

import base64
import hashlib
import importlib.util
import json
from collections.abc import Mapping, Sequence
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

from ..runtime.errors import FemdaError

_ASSETS = Path(__file__).with_name("assets")
_SCRIPTS = ("common.js", "geometry.js", "curves.js", "sensors.js", "views.js", "explorer.js", "page.js")


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


@cache
def _scripts() -> tuple[str, str]:
    """Plotly's, and the page's own. The first is read without importing its package, which is slow."""
    found = importlib.util.find_spec("plotly")
    library = Path(found.origin).parent / "package_data/plotly.min.js" if found and found.origin else None
    if library is None or not library.is_file():
        raise FemdaError(
            "The report needs Plotly's script. Run `pip install plotly`, or leave it out with --no-report."
        )
    own = '"use strict";\n{\n' + "\n".join(map(_asset, _SCRIPTS)) + "}\n"
    return library.read_text(encoding="utf-8").replace("</script", "<\\/script").replace("<!--", "\\x3c!--"), own


def policy(is_live: bool) -> str:
    """The content security policy: only these two scripts run, and nothing is fetched but a live page's data."""
    hashes = " ".join(
        f"'sha256-{base64.b64encode(hashlib.sha256(own.encode()).digest()).decode()}'" for own in _scripts()
    )
    rules = f"default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src {hashes}"
    return rules + "; base-uri 'none'; form-action 'none'" + "; connect-src 'self'" * is_live


def _as_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._sections = escape(title), dict[str, list[str]]()
        self.data: dict[str, Any] = {"charts": {}}
        self.section("top")
        self.text(title, "h1")

    def section(self, key: str, heading: str = "") -> None:
        self._key, self._parts = key, self._sections.setdefault(key, [])
        if heading:
            self.text(heading, "h2")

    def text(self, text: str, tag: str = "p", kind: str = "") -> None:
        self._parts.append(f'<{tag} class="{kind}">{escape(text)}</{tag}>')

    def points(self, lists: Mapping[str, Sequence[str]], kind: str) -> None:
        """Sentences, under their headings."""
        items = {
            title: "".join(f"<li>{escape(line)}</li>" for line in lines) for title, lines in lists.items() if lines
        }
        body = "".join(f"<div><h3>{escape(title)}</h3><ul>{lines}</ul></div>" for title, lines in items.items())
        body = body.replace(" %", "&nbsp;%").replace("± ", "±&nbsp;")
        self._parts.append(f'<div class="{kind}">{body}</div>')

    def table(self, rows: Sequence[Sequence[str]], numbers: bool = True) -> None:
        """A table of numbers has a header."""

        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(row(cells, "th" if numbers and i == 0 else "td") for i, cells in enumerate(rows))
        self._parts.append(f'<div class="table"><table class="{"numbers" * numbers}">{body}</table></div>')

    def charts(self, charts: Sequence[Mapping[str, Any]], caption: str) -> None:
        """Each has a `title`, and is either a Plotly figure or a `curve`."""
        figures = ""
        for chart in charts:
            key = f"{self._key}-{sum(own.startswith(self._key) for own in self.data['charts'])}"
            self.data["charts"][key] = chart
            figures += f'<figure><h3>{escape(chart["title"])}</h3><div class="chart" data-chart="{key}"></div></figure>'
        if figures:
            self.text(caption, kind="note")
            self._parts.append(f'<div class="charts">{figures}</div>')

    def controls(self, name: str) -> None:
        """One of the page's own fragments, which its script fills."""
        self._parts.append(_asset(f"{name}.html"))

    def _bodies(self) -> list[tuple[str, str]]:
        return [(key, "\n".join(parts)) for key, parts in self._sections.items()]

    def update(self) -> str:
        """What a live page asks for."""
        return _as_json({"sections": self._bodies(), "data": self.data})

    def html(self, is_live: bool = False) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{policy(is_live)}"><link rel="icon" href="data:,">'
            f"<title>{self._title}</title><style>{_asset('page.css')}</style>"
        )
        body = "\n".join(f'<section id="{key}">{body}</section>' for key, body in self._bodies())
        scripts = f'<script type="application/json" id="data">{_as_json(self.data)}</script>\n'
        scripts += "".join(f'<script type="text/javascript">{script}</script>\n' for script in _scripts())
        status = '<p id="live" role="status"></p>' * is_live
        body = f"<body>\n{status}<main>{body}</main>\n{scripts}</body>"
        return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>{body}</html>\n'
