"""Discharge on a river network, observed by the id of its reach."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

IDS = [730, 12, 455]
GAUGE = pd.DataFrame({"reach_id": [12], "q": [22.0], "q_error": [1.0]})


@pytest.fixture
def network():
    """The first two reaches vary together, and the third not at all."""
    flow = np.array([10.0, 20, 30]) + np.outer([-1, 0, 1], [2, 1, 0])
    return xr.Dataset({"q": (("member", "reach_id"), flow, {"units": "m3 s-1"})}, {"reach_id": IDS})


@pytest.mark.parametrize("method", ["letkf", "etkf", "eakf", "denkf"])
def test_an_ensemble_carries_a_gauge_to_other_reaches(network, method):
    for background in (network, network.chunk(reach_id=1)):
        analysis = background.xda.analyze(GAUGE, method)
        np.testing.assert_allclose(analysis.q.mean("member"), [12, 21, 30])


def test_a_single_field_changes_at_the_gauge_unless_a_covariance_says_more(network):
    single = network.mean("member")
    np.testing.assert_allclose(single.xda.analyze(GAUGE, "oi", background_error=1).q, [10, 21, 30])
    np.testing.assert_allclose(single.xda.analyze(GAUGE, "cressman").q, [10, 22, 30])
    np.testing.assert_allclose(single.xda.analyze(GAUGE, "enoi", ensemble=network).q, [12, 21, 30])
    with pytest.raises(xda.XdaError, match="another order"):
        single.xda.analyze(GAUGE, "enoi", ensemble=network.sortby("reach_id"))
    with pytest.warns(xda.XdaWarning, match="no distances"):
        analysis = single.xda.analyze(GAUGE, "oi", background_error=1, length_scale="100 km")
    np.testing.assert_allclose(analysis.q, [10, 21, 30])


@pytest.mark.parametrize("labels", [IDS, ["0730", "0012", "0455"], np.array(IDS).astype("S")])
@pytest.mark.parametrize("header", ["reach_id", "Reach ID", "reach", "id"])
def test_ids_match_as_people_write_them(network, labels, header, tmp_path):
    (path := tmp_path / "gauges.csv").write_text(f"{header},q\n455,1\n0012,1\n")
    got = network.assign_coords(reach_id=labels).xda.observe(path)
    np.testing.assert_allclose(got.mean("member"), [30, 20])


def test_a_table_may_be_read_first_and_an_unknown_id_is_dropped(network):
    table = pd.DataFrame({"reach_id": [12, 99], "flow": 22 / 0.3048**3})
    obs = xda.read_observations(table, rename={"flow": "q"}, units={"q": "cfs"})
    with pytest.warns(xda.XdaWarning, match="1 outside grid"):
        analysis = network.xda.analyze(obs, "letkf", obs_error=1)
    np.testing.assert_allclose(analysis.q.mean("member"), [12, 21, 30])


def test_an_id_comes_before_a_position_that_two_reaches_share(network):
    placed = network.assign_coords(lat=("reach_id", [50.0, 50, 51]), lon=("reach_id", [7.0, 7, 8]))
    for obs in (GAUGE, GAUGE.assign(lat=50.3, lon=7.0)):
        assert placed.xda.observe(obs).mean().item() == 20
    analysis = placed.xda.analyze(GAUGE, "letkf", radius="50 km")
    np.testing.assert_allclose(analysis.q.mean("member"), [12, 21, 30])


def test_cross_validation_and_cycles(network, tmp_path):
    gauges = pd.DataFrame({"reach_id": [12, 730], "q": [22.0, 15], "error": 1.0, "time": 1.0})
    fit = network.xda.cross_validate(gauges, "letkf", folds="loo")
    np.testing.assert_allclose(fit["analysis"], [22, 12])
    gauges[:1].to_csv(path := tmp_path / "gauges.csv", index=False)
    for run, method in ((xda.cycle, "letkf"), (xda.smooth, "enks")):
        result = run(lambda s, *_: s, network.assign_coords(time=0.0), path, method, inflation=1.0)
        np.testing.assert_allclose(result["analysis"]["q"][-1].mean("member"), [12, 21, 30])


def test_a_table_without_the_ids_is_told_both_cures(network):
    with pytest.raises(xda.XdaError, match=r"no column 'reach_id'.*assign_roles"):
        network.xda.analyze(GAUGE.rename(columns={"reach_id": "gauge"}), "letkf")


def test_an_unknown_background_error_is_what_the_gauges_errors_leave():
    single = xr.Dataset({"q": ("reach", np.zeros(40))}, {"reach": np.arange(40) + 500})
    gauges = pd.DataFrame({"reach": single.reach, "q": np.resize([5.0, -5], 40), "error": 3.0})
    np.testing.assert_allclose(single.xda.analyze(gauges, "oi").q, gauges.q * 16 / 25)


def test_a_report_has_maps_only_where_there_are_coordinates(network):
    placed = network.assign_coords(lat=("reach_id", [50.0, 52, 51]), lon=("reach_id", [7.0, 7, 8]))
    plain, mapped = (
        xda.diagnostics.report(each.xda.assimilate(GAUGE, "etkf")) for each in (network, placed)
    )
    for picture in ('alt="Background', 'alt="Increment', 'alt="Spread'):
        assert picture in mapped
        assert picture not in plain


def test_the_description_offers_the_ids(network):
    assert "elements along reach_id" in network.xda.describe()
