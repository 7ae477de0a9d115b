"""Every code block of the README and the manual runs, and so does every example."""

import re
import runpy
import shlex
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest
from click.testing import CliRunner

from xda import XdaWarning
from xda.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ILLUSTRATED = [page for page in PAGES if page.parent.name == "guides" or page.stem == "tutorial"]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
REJECTED = "Dropped 4 of 1,500 observations: 4 buddy check"  # what qc says of the sample data
WARNINGS = {"tutorial.md": REJECTED, "own-method.md": "Dropped 6 of 60 observations"}
NUMBER = re.compile(r"-?\d+\.\d+")


@pytest.fixture(autouse=True)
def _beside_the_data(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def run_command(words):
    if words[0] == "make":  # these are what runs this test
        assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
        return
    assert words[0] == "xda"
    result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    # The command prints its warnings, so pytest sees none.
    printed = re.findall("^Warning: (.*)", result.output, re.MULTILINE)
    assert [text[: len(REJECTED)] for text in printed] == [REJECTED] * ("--qc" in words)


def run_page(page):
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text()):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            run_command(shlex.split(line, comments=True))


def check_illustrations(page, printed):
    """The page shows what its code prints and draws. `python docs/pictures.py` renews both."""
    text = page.read_text()
    shown = "".join(code for language, code in BLOCK.findall(text) if language == "text")
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for found, stated in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** -len(stated.partition(".")[2])
        assert float(found) == pytest.approx(float(stated), rel=0.02, abs=1.01 * last_digit)
    drawn = {each.name for each in Path().glob("*.png")}
    assert drawn and drawn == set(re.findall(r"images/(.*?\.png)", text))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [each for each in PAGES if "```" in each.read_text()], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, capsys):
    expected = WARNINGS.get(page.name)
    with pytest.warns(XdaWarning, match=expected) if expected else nullcontext():
        run_page(page)
    if page in ILLUSTRATED:
        check_illustrations(page, capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_an_example_runs_and_shows_something(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or list(Path().glob("output/*.png"))


def test_the_demo_brings_the_ensemble_closer_to_the_withheld_member(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    background, analysis = (
        float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-2:]
    )
    assert analysis < 0.7 * background
