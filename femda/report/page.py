"""One self-contained HTML page. All text that enters it is escaped."""

import base64
import hashlib
import io
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

_MARGIN = 10  # pixels
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { margin-bottom: 0; } h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5dae1; }
input { display: block; width: min(100%, 44rem); }
figure { margin: 1rem 0; } img { max-width: 100%; } figcaption, .note { color: #55606e; font-size: .92rem; }
table { border-collapse: collapse; display: inline-table; margin: .5rem 3rem 1rem 0; vertical-align: top; }
td, th { padding: .2rem .7rem; border-bottom: 1px solid #e3e7ec; text-align: left; white-space: pre-wrap; }
.numbers td + td, .numbers th + th { text-align: right; font-variant-numeric: tabular-nums; }
.warning { background: #fff4dc; border-left: 4px solid #d98e04; padding: .5rem 1rem; }
pre { background: #f3f5f8; padding: .7rem; white-space: pre-wrap; overflow-wrap: anywhere; }
"""
_SCRIPT = """for (const slider of document.querySelectorAll("input")) slider.oninput = () =>
slider.parentNode.querySelectorAll("img").forEach((image, index) => image.hidden = index != slider.value);"""
_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
_POLICY = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{_HASH}'"


def _rendered(figure: Any) -> Any:
    """An image without its white margins. `savefig` would draw the figure twice for that."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image, ImageOps

    (canvas := FigureCanvasAgg(figure)).draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    return ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), _MARGIN, "white")


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), [f"<h1>{escape(title)}</h1>"]

    def text(self, text: str, tag: str = "p", kind: str = "") -> None:
        self._parts.append(f'<{tag} class="{kind}">{escape(text)}</{tag}>')

    def table(self, rows: Sequence[Sequence[str]], numbers: bool = True) -> None:
        """A table of numbers has a header."""

        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(row(cells, "th" if numbers and i == 0 else "td") for i, cells in enumerate(rows))
        self._parts.append(f'<table class="{"numbers" * numbers}">{body}</table>')

    def figure(self, figure: Any, caption: str) -> bytes:
        """Returns the picture, as PNG."""
        _rendered(figure).save(stream := io.BytesIO(), format="png")
        source, caption = base64.b64encode(stream.getvalue()).decode(), escape(caption)
        image = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
        self._parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
        return stream.getvalue()

    def slider(self, figures: Sequence[Any], caption: str) -> None:
        """One of the figures at a time. They are small and have few colours, since they are many."""
        from PIL import Image  # Matplotlib brings it

        images = ""
        for index, figure in enumerate(figures):
            figure.set_dpi(75)
            _rendered(figure).quantize(96, dither=Image.Dither.NONE).save(small := io.BytesIO(), format="png")
            source = base64.b64encode(small.getvalue()).decode()
            images += f'<img alt="picture {index + 1}" src="data:image/png;base64,{source}"{" hidden" * bool(index)}>'
        control = (
            f'<input type="range" aria-label="frame" min="0" max="{len(figures) - 1}" value="0" autocomplete="off">'
        )
        self._parts.append(f"<figure>{images}{control}<figcaption>{escape(caption)}</figcaption></figure>")
        self._parts.append(f'<script type="text/javascript">{_SCRIPT}</script>')

    def html(self) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        return (
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n'
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )
