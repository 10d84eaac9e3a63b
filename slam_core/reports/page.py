"""A self-contained HTML report, with embedded images and no scripts. All text is escaped."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape, unescape
from pathlib import Path

from matplotlib.figure import Figure

from slam_core.storage.files import write_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2530 }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; margin-bottom: 0 } h2 { font-size: 1.1rem; margin-top: 2rem }
p { overflow-wrap: anywhere } img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #dde2e8 }
th:first-child, td:first-child { text-align: left }
section { display: flex; flex-wrap: wrap; gap: .5rem } figure { margin: 0; width: 11.5rem }
figcaption { font-size: .75rem; color: #566270; overflow-wrap: anywhere }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(11rem, 1fr)); gap: .5rem }
dl div { background: #f2f5f8; border-radius: .4rem; padding: .5rem .7rem }
dt { font-size: .8rem; color: #566270 } dd { margin: 0; font-size: 1.2rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Page:
    def __init__(self, title: str, subtitle: str) -> None:
        self._title = title
        self._parts = [f"<h1>{escape(title)}</h1>"]
        self.text(subtitle)

    @staticmethod
    def continued(path: Path, heading: str) -> Page:
        """A page that was written, to add a last section to. An earlier one with this heading is dropped."""
        head, _, body = path.read_text("utf-8").partition("</style>\n")
        page = Page(unescape(head.partition("<title>")[2].partition("</title>")[0]), "")
        page._parts = [body.partition(f"\n<h2>{escape(heading)}</h2>")[0]]
        page.heading(heading)
        return page

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def picture(self, description: str, jpeg: bytes) -> None:
        """One picture, as wide as the page."""
        source = f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"
        self._parts.append(f'<img alt="{escape(description)}" src="{source}">')

    def pictures(self, jpegs: Mapping[str, bytes]) -> None:
        """A row of pictures, each with its caption."""
        items = (
            f'<figure><img alt="" src="data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
            for caption, jpeg in jpegs.items()
        )
        self._parts.append(f"<section>{''.join(items)}</section>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def figures(self, values: Mapping[str, object]) -> None:
        """A grid of cards, each with a name and its value."""
        cards = (
            f"<div><dt>{escape(name)}</dt><dd>{escape(_formatted(value))}</dd></div>"
            for name, value in values.items()
        )
        self._parts.append(f"<dl>{''.join(cards)}</dl>")

    def table(self, heading: str, rows: Sequence[Mapping[str, object]]) -> None:
        def line(tag: str, cells: Iterable[object]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(_formatted(cell))}</{tag}>' for cell in cells)}</tr>"

        if rows:
            body = line("th", rows[0]) + "".join(line("td", row.values()) for row in rows)
            self._parts.append(f"<h2>{escape(heading)}</h2><div><table>{body}</table></div>")

    def plot(self, heading: str, figure: Figure) -> None:
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        self._parts.append(f'<h2>{escape(heading)}</h2><img alt="{escape(heading)}" src="{source}">')

    def write(self, path: Path) -> None:
        head = f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        head += f'<meta name="viewport" content="width=device-width"><title>{escape(self._title)}</title>'
        write_text(
            path, f'<!doctype html>\n<html lang="en">{head}<style>{_STYLE}</style>\n' + "\n".join(self._parts)
        )


def _formatted(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "none" if value is None else str(value)
