import numpy as np
import pytest
import xarray as xr

import xda
from tests import oracle, problems


def speed(state):
    return np.hypot(state["u"], state["v"])


@pytest.fixture
def prior():
    return problems.background(members=8, variables=("u", "v"))


@pytest.fixture
def table(prior):
    table = problems.observations(prior, 15, "u")
    return table.assign(variable="speed", value=table["value"] + 4)


@pytest.mark.parametrize("inflation", [1.0, 1.3])
def test_a_derived_quantity_updates_what_it_is_made_of(prior, table, inflation):
    wider = prior + (inflation - 1) * (prior - prior.mean("member"))
    expected = oracle.analyze(wider.assign(speed=speed(wider)), table, "letkf", radius=300)
    for state in (prior, prior.chunk(lat=4)):
        result = state.xda.assimilate(
            table, radius=300, inflation=inflation, operators={"speed": speed}
        )
        problems.assert_close(result["analysis"], expected, prior)
        after = oracle.observe(expected.assign(speed=speed(expected)), table).mean(axis=1)
        np.testing.assert_allclose(result["observations"]["analysis"], after, atol=1e-6)


def test_an_operator_may_sum_over_levels():
    prior = problems.background(members=8, height=[0.0, 1, 2])
    table = problems.observations(prior, 10).drop(columns="height").assign(variable="mean")
    actual = prior.xda.observe(
        table, operators={"mean": lambda ds: ds["temperature"].mean("height")}
    )
    np.testing.assert_allclose(
        actual.T, oracle.observe(prior.mean("height").rename(temperature="mean"), table)
    )


def test_staggered_variables_are_interpolated_before_they_are_combined(prior, table):
    shifted = prior[["v"]].assign_coords(lon=prior["lon"].copy(data=prior["lon"].values - 0.5))
    staggered = xr.merge([prior[["u"]], shifted.rename(lon="lon_v")])
    table = table[table["lon"] < 12.5]
    u, v = (
        oracle.observe(prior, table.assign(variable="u")),
        oracle.observe(shifted, table.assign(variable="v")),
    )
    for state in (staggered, staggered.chunk(lat=4)):
        np.testing.assert_allclose(
            state.xda.observe(table, operators={"speed": speed}).T, np.hypot(u, v)
        )


def test_h_computed_elsewhere(prior, table):
    both = problems.joined(problems.observations(prior, 5, "v", seed=8), table)
    values = oracle.observe(prior.assign(speed=speed(prior)), both)
    expected = oracle.analyze(
        prior.assign(speed=speed(prior)), both, "letkf", radius=300, inflation=1.1
    )
    labelled = xr.DataArray(values[5:], {"member": prior["member"]}, ("obs", "member"))
    for given in (labelled, labelled[:, ::-1], values.T, lambda _: labelled):
        actual = prior.xda.analyze(both, radius=300, inflation=1.1, operators={"speed": given})
        problems.assert_close(actual, expected, prior)


@pytest.mark.parametrize(
    ("operator", "options", "words"),
    [
        (lambda ds: ds["w"], {}, "failed with KeyError"),
        (lambda ds: ds["u"].values, {}, "must return a DataArray"),
        (lambda ds: ds["u"].mean("lat"), {}, "must keep the whole grid"),
        (np.zeros((8, 3)), {}, r"member: 8, obs: 15"),
        (speed, {"method": "cressman"}, "cannot use an operator"),
    ],
)
def test_mistakes(prior, table, operator, options, words):
    with pytest.raises(xda.XdaError, match=words):
        prior.xda.analyze(table, radius=300, operators={"speed": operator}, **options)
