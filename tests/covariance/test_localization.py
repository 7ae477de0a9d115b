import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from tests.methods.dense_ensemble import Dense, taper

SMALL = {"lat": np.linspace(40, 45, 5), "lon": np.linspace(0, 7, 6)}


def two_variables(**levels):
    prior = problems.background(SMALL, 8, ("temperature", "wind"), **levels)
    tables = (problems.observations(prior, 8, name, seed=len(name)) for name in prior)
    return Dense(prior, problems.joined(*tables))


@pytest.mark.parametrize(
    ("kind", "nodes", "option", "radius", "scale"),
    [
        ("height", [0, 200, 500, 900], "0.45 km", 450, lambda z: z),
        ("depth", [900, 500, 200, 0], 450, 450, lambda z: z),
        ("pressure", [1000, 700, 400, 200], 0.8, 0.8, np.log),
        ("pressure", [1000, 700, 400, 200], "35000 Pa", 350, lambda p: p),
    ],
)
def test_vertical_radius(kind, nodes, option, radius, scale):
    case = two_variables(**{kind: np.array(nodes, float)})
    apart = scale(case.along(kind))[:, None] - scale(case.table[kind].to_numpy())
    expected = case.letkf(taper(case.distance, 400) * taper(apart, radius))
    case.check(expected, radius=400, vertical_radius=option)


def test_vertical_localization_alone():
    case = two_variables(height=[0.0, 200, 500])
    apart = case.along("height")[:, None] - case.table["height"].to_numpy()
    case.check(case.letkf(taper(apart, 300)), radius=None, vertical_radius="300 m")


def test_a_field_without_levels_lies_at_the_lowest():
    prior = problems.background(SMALL, 8, pressure=[300.0, 700, 1000])
    prior["rain"] = problems.background(SMALL, 8, seed=3)["temperature"]
    tables = [problems.observations(prior, 8, name, seed=len(name)) for name in prior]
    case = Dense(prior, problems.joined(*tables))
    apart = np.log(
        case.along("pressure", 1000)[:, None] / case.table["pressure"].fillna(1000).values
    )
    case.check(
        case.letkf(taper(case.distance, 400) * taper(apart, 0.6)), radius=400, vertical_radius=0.6
    )


def test_levels_that_differ_by_column_are_localized_where_they_are():
    prior = problems.background(SMALL, 8, height=[0.0, 200, 500, 900])
    table = problems.observations(prior, 12, height=(100, 800))
    table[["lat", "lon"]] = np.column_stack([np.resize(SMALL[key], 12) for key in SMALL])
    case = Dense(prior, table)
    raised = 10 * prior["lon"] + 0 * prior["lat"] + prior["height"]
    terrain = (
        prior.drop_vars("height")
        .rename(height="k")
        .assign(z=raised.drop_vars("height").rename(height="k"))
    )
    lifted = table.assign(height=table["height"] + 10 * table["lon"])
    apart = (case.along("height") + 10 * case.along("lon"))[:, None] - lifted["height"].values
    terrain = terrain.xda.assign_roles(height="z")
    for state in (terrain, terrain.chunk(lon=2, k=3)):
        actual = case.matrix(state.xda.analyze(lifted, radius=400, vertical_radius=350))
        expected = case.letkf(taper(case.distance, 400) * taper(apart, 350))
        np.testing.assert_allclose(actual, expected, atol=1e-6)


def test_time_radius():
    case = two_variables(height=[0.0, 6, 12, 18])  # as hours, the oracle's levels serve for times
    hours = case.table["height"].round(2)
    case = Dense(case.prior, case.table.assign(height=hours))
    expected = case.letkf(
        taper(case.distance, 400) * taper(case.along("height")[:, None] - hours.values, 10)
    )
    start = pd.Timestamp("2020-01-01")
    prior = case.prior.rename(height="time").assign_coords(
        time=pd.date_range(start, periods=4, freq="6h")
    )
    table = case.table.drop(columns="height").assign(time=start + pd.to_timedelta(hours, "h"))
    actual = prior.xda.analyze(table, radius=400, time_radius="10 h", times="joint")
    np.testing.assert_allclose(case.matrix(actual), expected, atol=1e-6)


def test_a_radius_for_each_observed_variable():
    case = two_variables()
    radii = np.where(case.table["variable"] == "wind", 200, 500)
    case.check(
        case.letkf(taper(case.distance, radii)), radius={"wind": 200, "temperature": "500 km"}
    )


def test_a_field_of_radii_belongs_to_the_column():
    case = two_variables()
    field = (1000 * (200 + 50 * case.prior["lon"])).assign_attrs(units="m")
    case.check(
        case.letkf(taper(case.distance, 200 + 50 * case.along("lon")[:, None])), radius=field
    )


@pytest.mark.parametrize("radius", [None, 400])
def test_influence_keeps_observations_from_other_variables(radius):
    case = two_variables()
    barred = (case.names == "temperature")[:, None] & (case.table["variable"] == "wind").values
    expected = case.letkf(taper(case.distance, radius) * ~barred)
    case.check(expected, radius=radius, influence={"wind": ["wind"]})


def test_stride_interpolates_the_transforms_of_coarse_nodes():
    prior = problems.background({"y": np.arange(8.0), "x": np.arange(10.0)}, 6)
    table = problems.observations(prior, 40)
    # Rows that hold the identity come out as the transform.
    identity = xr.DataArray(np.eye(6), dims=("member", "height")).assign_coords(
        height=np.arange(6.0)
    )
    carrier = prior.assign(unit=identity.broadcast_like(prior).transpose("member", "height", ...))
    transforms = oracle.analyze(carrier, table, "letkf", radius=5)["unit"]
    coarse = transforms.isel(y=[0, 3, 6, 7], x=[0, 3, 6, 9]).interp(y=prior["y"], x=prior["x"])
    field = prior["temperature"].rename(member="height").assign_coords(height=identity["height"])
    actual = prior.xda.analyze(table, radius=5, stride=3)["temperature"]
    expected = (field - field.mean("height")).dot(coarse, dim="height") + field.mean("height")
    np.testing.assert_allclose(actual, expected.transpose(*actual.dims), atol=1e-6)


def test_stride_leaves_unreached_points_alone():
    prior = problems.background({"y": np.arange(9.0), "x": np.arange(13.0)}, 6)
    table = problems.observations(prior, 1).assign(x=4.0, y=4.0)
    changed = (prior.xda.analyze(table, radius=2.5, stride=4) != prior)["temperature"].any("member")
    xr.testing.assert_equal(changed, (np.hypot(prior["y"] - 4, prior["x"] - 4) < 2.5))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"radius": {"wind": 200}}, "no entry for the observed 'temperature'"),
        ({"radius": {"wnid": 200}}, "Did you mean 'wind'"),
        ({"influence": {"wind": ["rain"]}}, "unknown variable 'rain'"),
        ({"vertical_radius": "1 km"}, "suits no vertical coordinate"),
        ({"time_radius": "1 h"}, "has no time"),
        ({"radius": None, "stride": 2}, "stride needs a radius"),
        ({"method": "enkf", "localization": "B", "max_obs": 5}, 'localization="R"'),
    ],
)
def test_mistakes(options, words):
    case = two_variables()
    with pytest.raises(xda.XdaError, match=words):
        case.prior.xda.analyze(case.table, **{"radius": 300} | options)
