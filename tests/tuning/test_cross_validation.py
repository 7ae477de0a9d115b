import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import problems
from tests.tuning.fields import misfit, stations, zeros

OI = problems.METHODS["oi"]
HYBRID = {"method": "hybrid", "radius": 300, "length_scale": 120, "background_error": 1.0}
METHODS = problems.METHODS | {
    "stride": {"method": "letkf", "radius": 300, "stride": 3},
    "eakf": {"method": "eakf", "radius": 300, "inflation": 1.2},
    "3dvar": {"method": "3dvar", "length_scale": 120, "background_error": 1.0},
    "hybrid": HYBRID | {"ensemble_weight": 0.5},
    "letkf-estimated": {"method": "letkf"},
    "oi-estimated": {"method": "oi"},
    "cressman-estimated": {"method": "cressman"},
}


def by_definition(background, table, labels, **options):
    """Rows are blanked and not removed, since the EnKF's perturbations go by row."""
    expected = np.full(len(table), np.nan)
    for fold in np.unique(labels):
        training = table.assign(value=table["value"].where(labels != fold))
        with pytest.warns(xda.XdaWarning):
            analysis = background.xda.analyze(training, **options)
        values = np.atleast_2d(analysis.xda.observe(table[labels == fold]))
        expected[labels == fold] = values.mean(axis=0)
    return expected


@pytest.mark.parametrize("name", METHODS)
def test_predictions_are_of_the_analysis_made_without_the_fold(name):
    background = problems.background()
    table, labels = problems.observations(background), np.arange(30) % 2
    result = background.xda.cross_validate(table, folds=labels, **METHODS[name])
    expected = by_definition(background, table, labels, **METHODS[name])
    np.testing.assert_allclose(result["analysis"], expected, 0, 1e-6)
    np.testing.assert_allclose(result["background"], background.xda.observe(table).mean("member"))
    np.testing.assert_array_equal(result["value"], table["value"])


@pytest.mark.parametrize("name", ["letkf", "cressman", "oi-exact"])
def test_chunks_do_not_matter(name):
    background = problems.background()
    table = problems.observations(background, 12)
    whole = background.xda.cross_validate(table, folds=2, **METHODS[name])
    lazy = background.chunk(lat=3, lon=7).xda.cross_validate(table, folds=2, **METHODS[name])
    xr.testing.assert_allclose(lazy, whole, rtol=1e-12)


@pytest.mark.parametrize("options", [{"max_obs": None}, {"max_obs": 5}, {"qc": "duplicates"}])
def test_leave_one_out_oi_matches_one_analysis_for_each_row(options):
    background = problems.background(members=2, height=[0.0, 100.0])
    background["temperature"][:, :, ::2, ::3] = np.nan  # H then leans on the other corners
    table = problems.observations(background, 16)
    result = background.xda.cross_validate(table, folds="loo", **OI | options)
    expected = by_definition(background, table, np.arange(16), **OI | options)
    np.testing.assert_allclose(result["analysis"], expected, 0, 1e-9)


@pytest.mark.parametrize("folds", [2, "loo"])
def test_a_withheld_value_plays_no_part_even_in_the_estimates(folds):
    table = stations(30, scale=25.0)
    changed = table.assign(value=table["value"] + 2 * (table.index == 4))
    options = {"method": "oi", "folds": folds, "length_scale": 25}
    first, second = (zeros("t").xda.cross_validate(each, **options) for each in (table, changed))
    assert first["analysis"][4].item() == pytest.approx(second["analysis"][4].item(), abs=1e-12)
    assert not first["analysis"].equals(second["analysis"])


def test_labels_may_go_by_the_rows_of_a_wide_table_or_name_a_column():
    background = problems.background(variables=("t", "q"))
    wide = pd.DataFrame(
        {"lat": [41, 42, 43.0], "lon": 3.0, "t": [9, np.nan, 11], "q": [10, 9, 8], "ship": [*"aba"]}
    )
    options = {"radius": 300, "obs_error": 1.0}
    labelled = background.xda.cross_validate(wide, folds=wide["ship"], **options)
    assert "".join(labelled["fold"].values) == "aabaa"
    assert labelled.equals(background.xda.cross_validate(wide, folds="ship", **options))


def test_random_folds_are_even_and_follow_the_seed():
    def folds(seed):
        result = zeros("t").xda.cross_validate(stations(20), "cressman", radius=30, seed=seed)
        return result["fold"].values.tolist()

    assert np.bincount(folds(0)).tolist() == [4] * 5
    assert folds(0) == folds(0) != folds(1)


def test_spatial_blocks_are_withheld_whole():
    table = stations(100)
    result = zeros("t").xda.cross_validate(table, "cressman", radius=30, folds="25")
    blocks = table.assign(fold=result["fold"]).groupby([table["x"] // 25, table["y"] // 25])
    assert (blocks["fold"].nunique() == 1).all()
    assert len(set(result["fold"].values)) == 5


def test_blocks_on_earth_keep_close_stations_together():
    background = problems.background()
    table = problems.observations(background, 40)
    pairs = problems.joined(table, table.assign(lat=table["lat"] + 1e-4))
    fold = background.xda.cross_validate(pairs, folds="300 km", **OI)["fold"].values
    np.testing.assert_array_equal(fold[:40], fold[40:])


def test_unusable_rows_keep_their_place():
    background = problems.background()
    table = problems.observations(background)
    table.loc[3, "lat"] = 0
    with pytest.warns(xda.XdaWarning, match="outside grid"):
        result = background.xda.cross_validate(table, **OI)
    assert np.flatnonzero(result["analysis"].isnull()).tolist() == [3]
    assert np.flatnonzero(~result["used"].values).tolist() == [3]


@pytest.mark.parametrize(
    "folds", [1, 31, 2.5, True, None, "shipp", "3 h", "9000 km", [0, 1], [0] * 30, [None] * 30]
)
def test_bad_folds_are_refused(folds):
    background = problems.background()
    with pytest.raises(xda.XdaError, match="fold"):
        background.xda.cross_validate(problems.observations(background), folds=folds, **OI)


def test_oi_alone_predicts_withheld_synop_stations(real):
    table = pd.read_csv(real / "cases/synop/stations.csv").dropna(subset="t2m")
    with xr.open_dataset(real / "cases/synop/forecast.nc") as forecast:
        result = forecast.xda.cross_validate(table, method="oi", folds=np.arange(len(table)) % 5)
    assert misfit(result) <= 2.12


@pytest.mark.parametrize("folds", [3, "loo"])
def test_copies_of_an_observation_share_a_fold(folds):
    prior = problems.background(members=None)
    table = problems.observations(prior, 8)
    twice = problems.joined(table, table[::-1])
    result = prior.xda.cross_validate(twice, folds=folds, **OI)
    labels = result["fold"].values
    np.testing.assert_array_equal(labels[:8], labels[:7:-1])
    np.testing.assert_allclose(result["analysis"], by_definition(prior, twice, labels, **OI))


def test_eleven_stations_can_be_left_out_one_by_one():
    background = problems.background(members=None)
    table = problems.observations(background, 11)
    result = background.xda.cross_validate(table, "oi", folds="loo")
    for row in (0, 10):
        expected = background.xda.analyze(table.drop(index=row), "oi").xda.observe(table)[row]
        np.testing.assert_allclose(result["analysis"][row], expected, 0, 1e-6)
    with pytest.raises(xda.XdaError, match=r'leaves [89] observations; folds="loo".*takes 10'):
        background.xda.cross_validate(table, "oi", folds=5)
