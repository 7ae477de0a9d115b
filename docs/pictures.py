"""Run the guides, and renew their pictures and printed output: `python docs/pictures.py [PAGE...]`.

A picture is a PNG file that a page's code saves. Output is the text block after a Python block.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
CODE = re.compile(r"^```python\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def renew(page: Path) -> None:
    names = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page.name, "exec"), names)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DOCS.parent / "data", "data")
        text = CODE.sub(run, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):  # a palette makes the file several times smaller
            colours = Image.open(picture).convert("RGB").quantize(256, kmeans=100)
            colours.save(DOCS / "images" / picture.name, optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams.update({"savefig.dpi": 120, "axes.titlesize": "medium"})
    for each in sys.argv[1:] or [DOCS / "tutorial.md", *sorted(DOCS.glob("guides/*.md"))]:
        renew(Path(each).resolve())
