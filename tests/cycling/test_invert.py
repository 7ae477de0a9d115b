"""What `invert` takes, gives and refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cycling.inverse_problems import Linear
from xda import XdaError, XdaWarning, invert
from xda.methods.ies import IES

METHODS = ["es", "esmda", "ies", "particle_flow"]


def mean_of(result):
    return result["analysis"]["k"].mean("member")


@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_like_the_prior_which_stays(method, tmp_path):
    case = Linear.of()
    prior = case.prior.astype("float32").transpose().assign(count=("layer", [1, 2, 3]))
    prior["k"].attrs["units"] = "m"
    before = prior.copy(deep=True)

    def careless(ds):
        predicted = case.forward(ds)
        ds["k"].values[:] = 0
        return predicted

    result = invert(careless, prior, case.table.assign(well=list("abcde"), dose=1.5), method)
    posterior, rows = result["analysis"].to_dataset(), result["observations"]
    xr.testing.assert_identical(prior, before)
    xr.testing.assert_identical(posterior.drop_vars("k"), prior.drop_vars("k"))
    k = posterior["k"]
    assert (k.dims, k.dtype, k.attrs) == (("layer", "member"), "float32", {"units": "m"})
    np.testing.assert_allclose(rows["analysis"], case.forward(posterior).mean("member"))
    np.testing.assert_allclose(rows["background"], case.forward(prior).mean("member"))
    assert rows["well"].values.tolist() == list("abcde")
    result.to_netcdf(tmp_path / "result.nc")


def test_other_forms_of_the_arguments_agree(tmp_path):
    case = Linear.of()
    expected, path = case.posterior()[0], tmp_path / "table.csv"
    case.table.assign(dose=2.5).to_csv(path, index=False)
    wide = case.table.rename(columns={"value": "head", "error": "head_error"})
    for obs in (
        path,
        wide,
        case.table.rename(columns={"value": "y"}),
        case.table.to_xarray().rename(index="obs"),
    ):
        np.testing.assert_allclose(mean_of(invert(case.forward, case.prior, obs, IES())), expected)
    for forward, prior in [
        (lambda k: k.values @ case.H.T, case.prior["k"]),
        (lambda ds: case.forward(ds).isel(member=slice(None, None, -1)).T, case.prior),
        (case.forward, case.prior.chunk(member=7)),
    ]:
        np.testing.assert_allclose(mean_of(invert(forward, prior, case.table, "es")), expected)


def test_the_seed_alone_decides():
    case = Linear.of()
    a, b, c = (mean_of(invert(case.forward, case.prior, case.table, seed=s)) for s in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)


@pytest.mark.parametrize("form", ["frame", "file"])
@pytest.mark.parametrize("fault", ["missing", "unpredicted", "gross"])
def test_an_unusable_observation_is_flagged_and_keeps_its_row(fault, form, tmp_path):
    case = Linear.of()
    table, H = case.table.copy(), case.H.copy()
    if fault == "unpredicted":
        H[1] = np.nan
    else:
        table.loc[1, "value"] = np.nan if fault == "missing" else 1e3
    table.to_csv(path := tmp_path / "table.csv", index=False)
    obs, forward = table if form == "frame" else path, Linear(case.prior, H, table).forward
    with pytest.warns(XdaWarning, match="Dropped 1 of 5"):
        result = invert(forward, case.prior, obs, "es", qc=fault == "gross")
    without = Linear(case.prior, np.delete(case.H, 1, axis=0), case.table.drop(index=1))
    np.testing.assert_allclose(mean_of(result), without.posterior()[0])
    assert result["observations"]["used"].values.tolist() == [True, False, True, True, True]


@pytest.mark.parametrize("method", ["es", "ies", "particle_flow"])
@pytest.mark.parametrize("raises", [False, True])
def test_members_that_fail_at_once_are_set_aside(method, raises):
    case = Linear.of()

    def forward(ds):
        if raises and ds.member.isin([12, 17]).any():
            raise RuntimeError("no convergence")
        return case.forward(ds).where(~ds.member.isin([12, 17]))

    with pytest.warns(
        XdaWarning, match=f"2 of 40 members.*{'no convergence' if raises else 'NaN'}"
    ):
        result = invert(forward, case.prior, case.table, method)
    failed = result["diagnostics"]["failed"]
    assert failed.member[failed].values.tolist() == [12, 17]
    assert result["analysis"].member.values.tolist() == failed.member[~failed].values.tolist()
    np.testing.assert_allclose(mean_of(result), case.posterior(~failed.values)[0], atol=0.01)


@pytest.mark.parametrize("size", [3, 30])
def test_a_late_failure_does_not_disturb_the_others(size):
    case, calls = Linear.of(members=12, size=size), []

    def forward(ds):
        calls.append(None)
        return case.forward(ds).where((ds.member != 13) | (len(calls) < 3))

    whole = invert(case.forward, case.prior, case.table, "es")["analysis"]["k"]
    with pytest.warns(XdaWarning, match="1 of 12"):
        options = {"step": 0.7, "tolerance": 1e-7}
        rest = invert(forward, case.prior, case.table, "ies", **options)["analysis"]["k"]
    np.testing.assert_allclose(rest, whole.drop_sel(member=13), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_forward_model_never_sees_values_out_of_bounds(method):
    case, seen = Linear.of(), []

    def forward(ds):
        seen.append(ds["k"].values.astype(float))
        return case.forward(ds)

    prior = case.prior.astype("float32")
    result = invert(forward, prior, case.table, method, bounds={"k": (0.7, 2.2)})
    values = np.concatenate([*seen, result["analysis"]["k"].values])
    assert 0.7 <= values.min() < 0.7001 and 2.1999 < values.max() <= 2.2


def test_a_transform_sets_the_scale_of_the_update():
    case = Linear.of()
    arguments = lambda ds: case.forward(np.log(ds)), np.exp(case.prior), case.table
    found = invert(*arguments, "es", transforms={"k": "log"})["analysis"]["k"]
    np.testing.assert_allclose(np.log(found).mean("member"), case.posterior()[0])


def test_with_no_observations_the_prior_comes_back():
    case = Linear.of(count=0)
    with pytest.warns(XdaWarning, match="No observation"):
        result = invert(case.forward, case.prior, case.table)
    xr.testing.assert_equal(result["analysis"].to_dataset(), case.prior)


CASE = Linear.of()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "letkf"}, "is a method of ds.xda.analyze"),
        ({"step": 0.5}, "no option 'step'"),
        ({"steps": 0}, "steps must be"),
        ({"steps": [2, -1]}, "Each of steps"),
        ({"method": "ies", "step": 2}, "step must be"),
        ({"window": "3 h"}, "window does not apply"),
        ({"radius": 3}, "needs a variable with a position"),
        ({"bounds": {"q": (0, 1)}}, "bounds names 'q'"),
        ({"qc": ["buddy"]}, "cannot have 'buddy'"),
        ({"transforms": {"k": "logit"}}, "domain of its transform"),
        ({"obs": pd.DataFrame({"value": [1.0]})}, "no error"),
        ({"obs": pd.DataFrame({"well": ["a"]})}, "no observed values"),
        ({"prior": CASE.prior.isel(member=0)}, "at least two members"),
        ({"prior": CASE.prior * 0 + 0.1}, "all the same"),
        ({"prior": CASE.prior.where(CASE.prior.member != 11)}, "not finite"),
    ],
)
def test_mistakes_are_refused_before_any_run(change, message):
    arguments = {"forward": pytest.fail, "prior": CASE.prior, "obs": CASE.table}
    with pytest.raises(XdaError, match=message):
        invert(**arguments | change)


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda ds: ds["k"], r"member: 40, obs: 5"),
        (lambda ds: CASE.forward(ds).mean("member"), r"member: 40, obs: 5"),
        (lambda ds: None, "must return a DataArray"),
        (lambda ds: ds["typo"], "40 of the prior's 40 members.*KeyError"),
        (lambda ds: CASE.forward(ds) * np.nan, "40 of the prior's 40 members.*NaN"),
    ],
)
def test_a_broken_forward_model_is_named(forward, message):
    with pytest.raises(XdaError, match=message):
        invert(forward, CASE.prior, CASE.table)
