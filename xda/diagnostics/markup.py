"""What every HTML page is made of. A page needs no other file, no script and no network."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from xda.diagnostics.charts import canvas
from xda.errors import printable

MOST_VARIABLES = 8  # that get figures
PANEL = (4.4, 3.7)  # inches, which is about the width of a phone
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: white;
  max-width: 76rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de }
ul { padding-left: 1.1rem }
small, figcaption, summary { color: #57606a; font-size: .9rem }
.box { padding: .1rem 1rem; margin: 1rem 0; border-left: .4rem solid #8c959f; background: #f3f5f7 }
.good { border-color: #1a7f37; background: #eefbf1 }
.poor { border-color: #bf8700; background: #fff8e5 }
.skill strong { font-size: 1.25rem; line-height: 1.3 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e4e8ec }
th { vertical-align: bottom !important }
th:first-child, td:first-child, .words th, .words td { text-align: left; vertical-align: top }
.words td:nth-child(2) { overflow-wrap: anywhere; min-width: 6rem }
figure { margin: 1rem 0; display: grid; gap: .5rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)) }
figure.wide { grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)) }
details { margin-top: .8rem }
figcaption { grid-column: 1 / -1 }
img { width: 100%; max-width: 40rem }
@media (max-width: 40rem) {
  table { font-size: .85rem } th, td { padding: .2rem .35rem }
  .scores td:nth-child(2), .scores th:nth-child(2), .words tr:first-child { display: none }
  .words tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #e4e8ec }
  .words td { border: 0 } .words td:first-child { font-weight: bold }
  .words td:nth-child(4) { width: 100%; padding-top: 0; color: #57606a } }
"""
_HEAD = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>{_STYLE}</style>"""


class Page(str):
    """HTML that a notebook shows as a page, apart from its own styles."""

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 80vh; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self)}"></iframe>'

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(f"<a page of {len(self):,} characters: write it to a file that ends in .html>")


def document(title: str, parts: Iterable[str]) -> Page:
    head = f"{_HEAD}{tag('title', title)}</head><body>{tag('h1', title)}"
    return Page("\n".join([head, *parts, "</body></html>\n"]))


def tag(name: str, content: object) -> str:
    """All text reaches the page through here or `image`."""
    if isinstance(content, bytes):
        content = content.decode(errors="replace")
    if isinstance(content, float | np.floating):
        content = "–" if np.isnan(content) else f"{content:.4g}"
    return f"<{name}>{html.escape(printable(content))}</{name}>"


def table(header: Sequence[object], rows: Iterable[Sequence[object]], style: str = "") -> str:
    lines = [[tag("th", each) for each in header]]
    lines += [[tag("td", each) for each in row] for row in rows]
    body = "\n".join(f"<tr>{''.join(line)}</tr>" for line in lines)
    return f'<div class="table {style}"><table>{body}</table></div>'


def image(description: str, draw: Callable[..., None], size: tuple[float, float]) -> str:
    """Each panel is an image of its own, so that they can stand in a column on a phone."""
    with canvas(managed=False) as figure, io.BytesIO() as file:
        figure.set_size_inches(size)
        draw(figure.subplots())
        figure.savefig(file, format="png", dpi=140, metadata={"Software": None})
        data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(printable(description))}" src="data:image/png;base64,{data}">'


def box(style: str, headline: str, items: Sequence[str], remark: str = "") -> str:
    listed = f"<ul>{''.join(tag('li', each) for each in items)}</ul>" * bool(items)
    small = f"<p>{tag('small', remark)}</p>" * bool(remark)
    return f'<div class="box {style}"><p>{tag("strong", headline)}</p>{listed}{small}</div>'
