"""The page, its command, and the files that it reads."""

import json
from html.parser import HTMLParser

import netCDF4
import numpy as np
import pytest
from click.testing import CliRunner

import xda
from tests import problems
from xda import diagnostics
from xda.cli.commands import report

MARKUP = '"><script>x&amp;'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.words, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


def write_version_one(path, version=1):
    """Spelled out, so that it stays as it is when the writer changes."""
    observed = {"x": [0, 2, 9], "value": [3, 1, 5], "error": [1, 1, 1]}
    observed |= {"background": [1, 1, np.nan], "background_spread": [1, 1, np.nan]}
    observed |= {"analysis": [2, 1, np.nan], "analysis_spread": [np.nan] * 3}
    groups = {
        "analysis": ("x", {"x": [0, 1, 2], "t": [2, 1, 1]}),
        "diagnostics": ("x", {"x": [0, 1, 2], "t_increment": [1, 0, 0], "t_error": [0.7, 1, 0.7]}),
        "observations": ("obs", observed),
    }
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"xda_method": "oi", "xda_options": json.dumps({"length_scale": 0.125})})
        if version is not None:
            file.xda_format_version = version
        for name, (dim, columns) in groups.items():
            group = file.createGroup(name)
            group.createDimension(dim, 3)
            for column, values in columns.items():
                group.createVariable(column, "f8", dim)[:] = values
        group.createVariable("variable", str, "obs")[:] = np.array(["t"] * 3, object)
        group.createVariable("status", "i1", "obs")[:] = [0, 0, 6]
        group.createVariable("used", "i1", "obs")[:] = [1, 1, 0]
    return str(path)


def test_a_file_of_version_one_opens(tmp_path):
    path = write_version_one(tmp_path / "one.nc")
    found = diagnostics.scores(path)
    assert [found[name].item() for name in ("count", "background_bias", "chi_square")] == (
        pytest.approx([2, 1, 1])
    )
    assert CliRunner().invoke(report, [path, "-o", str(tmp_path / "r.html")]).exit_code == 0
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert {"outside grid", "length_scale", "0.125"} <= set(page.words)
    assert len(page.sources) == 3  # the background, the increment and the misfits


@pytest.mark.parametrize(("version", "cure"), [(2, "Upgrade xda"), (None, "--diagnostics")])
def test_other_versions_are_refused_and_an_earlier_page_is_kept(tmp_path, version, cure):
    path, output = write_version_one(tmp_path / "other.nc", version), tmp_path / "r.html"
    output.write_text("earlier")
    run = CliRunner().invoke(report, [path, "-o", str(output)])
    assert (run.exit_code, cure in run.output, output.read_text()) == (1, True, "earlier")


def test_the_result_is_not_overwritten(tmp_path):
    path = write_version_one(tmp_path / "one.nc")
    assert "overwrite an input" in CliRunner().invoke(report, [path, "-o", path]).output


def test_what_is_no_result_is_refused(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n")
    for name, words in ("table.csv", "cannot be opened"), ("absent.nc", "no file"):
        with pytest.raises(xda.XdaError, match=words):
            diagnostics.report(tmp_path / name)


def test_text_stays_text_and_the_worst_station_comes_first():
    prior = problems.background(problems.LINE, variables=[MARKUP])
    table = problems.observations(prior, 20, MARKUP)
    table["station"] = [f"{MARKUP}{row}" for row in range(20)]
    table.loc[7, "value"] = 30
    page = Page(diagnostics.report(prior.xda.assimilate(table, method="etkf")))
    assert "script" not in page.tags
    stations = [word for word in page.words if word in set(table["station"])]
    assert (stations[0], len(stations)) == (f"{MARKUP}7", 10)
    assert {source[:15] for source in page.sources} == {"data:image/png;"}


def test_a_run_that_used_nothing_is_reported():
    prior = problems.background(problems.LINE)
    with pytest.warns(xda.XdaWarning, match="30 outside grid"):
        result = prior.xda.assimilate(problems.observations(prior, x=(90, 99)), method="etkf")
    assert "No observation was used" in diagnostics.report(result)
