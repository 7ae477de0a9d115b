"""A table's shape comes from its rows, whatever its titles and comments say."""

import pytest
from numpy.testing import assert_array_equal

from xda import XdaError, XdaWarning

ODD = {"a": "lat", "b": "lon"}
ROWS = "41,11,280\n42,12,281\n"
TABLES = {
    "a title with known words": "Level 2 value by lat and lon\na,b,t\n" + ROWS,
    "a title of the same width": "Made up, by us, today\na,b,t\n" + ROWS,
    "known words in a header": "a,b,Water Level Value\n" + ROWS,
    "comments that list names": "# a, b, t, depth\n#  a -- Decimal latitude\na,b,t\n" + ROWS,
    "a comment as wide": "# a b latitude\na b t\n" + ROWS.replace(",", " "),
    "a long preamble": "# lat,lon,value,1,2\n" * 1500 + "a,b,t\n" + ROWS,
    "a preamble of numbers": "12, 1001\n" + "1, 2\n" * 60 + "a,b,t\n" + ROWS,
    "commas in the title": "Bern, hourly, raw, checked\na b t\n41,0 11,0 280,0\n42,0 12,0 281,0\n",
    "a commented header above units": "# a,b,t\ndeg,deg,K\n" + ROWS,
    "two commented header rows": "#a b t\n#deg deg K\n" + ROWS.replace(",", " "),
    "widths": "a\tb\tt\n16s\t16n\t8s\n" + ROWS.replace(",", "\t"),
    "wider numbers above": "Smith, John\n1, 1, 1, 1\n9, 9, 9, 9\na,b,t\n" + ROWS,
    "short rows": "Run 3, final, v2\na,b,t,note\n" + ROWS,
    "row names": '"a" "b" "t"\n"1" 41 11 280\n"2" 42 12 281\n',
    "a spreadsheet's empty columns": ("a,b,t\n" + ROWS).replace("\n", "," * 16_000 + "\n"),
    "a note below": "a,b,t\n" + ROWS + "Source:,our own,\n",
    "joined files with units": "a,b,t\ndeg,deg,K\n41,11,280\na,b,t\ndeg,deg,K\n42,12,281\n",
    "a remark after a row": "a,b,t\n41,11,280 # moved, twice\n42,12,281\n",
    "a quoted comment": 'a,b,t\n41,11,280\n"# moved, twice",,\n42,12,281\n',
}
for mark in ("#", "# ", "  #", "//", "%", "!"):
    TABLES[f"a row behind {mark!r}"] = "a,b,t\n" + ROWS.replace("42", f"{mark}43,13,350\n42")
    TABLES[f"a first row behind {mark!r}"] = f"a,b,t\n{mark}43,13,350\n" + ROWS


@pytest.mark.parametrize("name", TABLES)
def test_the_same_rows_are_found(read_text, name):
    found = read_text(TABLES[name], rename=ODD)
    assert_array_equal([found.lat, found.lon, found.value], [[41, 42], [11, 12], [280, 281]])
    assert "units" not in found or found["units"][0] == "K"


@pytest.mark.parametrize("name", [name for name in TABLES if "same width" not in name])
def test_unknown_names_are_listed_whole(read_text, name):
    with pytest.raises(XdaError, match=r"no position.* has 'a', 'b', '"):
        read_text(TABLES[name])


def test_names_that_start_with_a_mark(read_text):
    assert read_text("id,lat,lon,t\n#1,1,2,3\n#2,1,2,4\n").sizes["obs"] == 2
    assert read_text('id,lat,lon,t\n"#1",1,2,3\nB,1,2,4\n').sizes["obs"] == 2
    assert read_text("t,lat,lon\n#N/A,1,2\n///,1,2\n4,1,2\n").sizes["obs"] == 3
    with pytest.warns(XdaWarning, match="'#1'.*comments"):
        assert read_text("id,lat,lon,t\n#1,1,2,3\nB,1,2,4\n").sizes["obs"] == 1


@pytest.mark.parametrize("end", ["41.00,11.00,28", "41.00,11.00,281.2", "41.00,1", "4"])
def test_a_row_that_is_cut_short_is_left_out_aloud(read_text, end):
    whole = "lat,lon,t\n" + "41.00,11.00,281.25\n" * 30
    with pytest.warns(XdaWarning, match="cut short"):
        assert list(read_text(whole + end).value.values) == [281.25] * 30
    assert read_text(whole.rstrip()).sizes["obs"] == 30


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon,t\n1,2,3\n1,2," + "3," * 80_000 + "\n" + "1,2,3\n" * 900, "row 2 .* more cells"),
        ("lat,lon," + ",".join(f"t{n}" for n in range(6000)) + "\n1,2,3\n", "limit is 5,000"),
        ("lat,lon," + ",".join(f"t{n}" for n in range(4000)) + "\n1,2,3" * 9000, "nearly all"),
    ],
    ids=["one long row", "wide", "hollow"],
)
def test_extreme_shapes_are_refused(read_text, text, message):
    with pytest.raises(XdaError, match=message):
        read_text(text)
