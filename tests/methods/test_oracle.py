"""The oracle against closed forms, so that agreeing with it means something."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from tests import oracle, problems


def at(*positions, value=1.0, error=1.0):
    """Observations on problems.LINE."""
    table = problems.observations(problems.background(problems.LINE), len(positions))
    return table.assign(x=positions, value=value, error=error)


def zeros():
    return problems.background(problems.LINE, members=None) * 0


def test_chords_of_known_arcs():
    distances = oracle.chord([[0, 0]], [[0, 360], [0, 60], [90, 17], [0, -180]])
    assert_allclose(distances / 6371, [[0, 1, np.sqrt(2), 2]], atol=1e-14)


def test_periodic_distance_takes_the_short_way_round():
    assert oracle.euclidean([[1, 1]], [[8, 17]], np.array([10, 20])) == 5


def test_gaspari_cohn_is_the_published_polynomial():
    r = np.linspace(1, 2, 11)
    published = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    assert_allclose(oracle.gaspari_cohn(r), published, atol=1e-14)
    assert_allclose(oracle.gaspari_cohn(np.array([0, 0.5, 3])), [1, 263 / 384, 0])


@pytest.mark.parametrize(
    ("smoothness", "name"), [(0.5, "exponential"), (1.5, "soar"), (2.5, "toar")]
)
def test_matern_of_half_integer_order(smoothness, name):
    r = np.linspace(0, 8, 17)
    assert_allclose(oracle.matern(r, smoothness), oracle.correlate(r, name))


def test_interpolation_is_exact_for_a_multilinear_field():
    def field(points):
        return points["lat"] * (points["lon"] + 2) * np.log(points["pressure"])

    prior = problems.background(members=None, pressure=[1000, 700, 200])
    table = problems.observations(prior)
    assert_allclose(oracle.observe(prior.assign(temperature=field), table)[:, 0], field(table))


def test_interpolation_wraps_renormalizes_and_stops_at_the_edge():
    prior = zeros().assign(temperature=lambda line: line.x.where(line.x != 5))
    table = at(4.9, 5.0, 39.25)
    assert_allclose(oracle.observe(prior, table)[:, 0], [4, np.nan, np.nan])
    assert_allclose(oracle.observe(prior, table, periodic=True)[2], 0.75 * 39)


def test_cressman_by_hand():
    field = oracle.analyze(zeros(), at(10, 11, value=[1, 9]), "cressman", radius=2).temperature
    assert_allclose(field[8:14], [0, 1, (1 + 0.6 * 9) / 1.6, (0.6 + 9) / 1.6, 9, 0])


def test_barnes_by_hand():
    options = {"radius": 5, "length_scale": 1, "gamma": 0.5}
    field = oracle.analyze(zeros(), at(10, 11, value=[-1, 1]), "barnes", **options).temperature
    first = np.tanh(1 / 4)
    assert_allclose(field[11], first + (1 - first) * np.tanh(1 / 2))


def test_oi_of_one_observation():
    result = oracle.assimilate(zeros(), at(10), "oi", length_scale=3, background_error=2)
    correlation = np.exp(-((np.arange(40) - 10) ** 2) / 18)
    assert_allclose(result.analysis.temperature, 0.8 * correlation)
    assert_allclose(result.diagnostics.temperature_error**2, 4 - 3.2 * correlation**2)
    assert_allclose(result.diagnostics.dfs, 0.8)


def test_letkf_is_the_formula_of_hunt_and_others():
    prior, table = problems.background(problems.LINE), at(7, 10, 12, value=[9, 10, 12], error=0.5)
    X = oracle.inflate(prior.temperature.to_numpy().T, 1.2)
    A, Y = oracle.anomalies(X)[10], oracle.anomalies(X)[[7, 10, 12]]
    C = Y.T * oracle.gaspari_cohn(np.array([1.5, 0, 1])) / 0.25
    P = np.linalg.inv(9 * np.eye(10) + C @ Y)
    mean = X[10].mean() + A @ P @ C @ ([9, 10, 12] - X[[7, 10, 12]].mean(-1))
    result = oracle.assimilate(prior, table, "letkf", radius=4, inflation=1.2)
    assert_allclose(result.analysis.temperature[:, 10], mean + A @ linalg.sqrtm(9 * P))
    assert_allclose(result.diagnostics.dfs[10], np.trace(Y @ P @ C))


@pytest.mark.parametrize("error", [1, 1e-3, 1e-6])
@pytest.mark.parametrize("count", [2, 4, 9])
def test_etkf_is_the_kalman_filter_in_exact_arithmetic(count, error):
    prior = problems.background({"x": np.arange(12.0)}, members=5)
    table = at(*range(count), value=np.linspace(9, 11, count), error=error)
    X = np.vectorize(Fraction)(prior.temperature.to_numpy().T)
    mean = X.sum(-1) / 5
    P = (X - mean[:, None]) @ (X - mean[:, None]).T / 4
    for site, value in enumerate(table.value):
        K = P[site] / (P[site, site] + Fraction(error) ** 2)
        mean, P = mean + K * (Fraction(value) - mean[site]), P - np.outer(K, P[site])
    members = oracle.analyze(prior, table, "etkf").temperature.to_numpy().T
    assert_allclose(members.mean(-1), mean.astype(float), rtol=0, atol=1e-9)
    assert_allclose(members.std(-1, ddof=1), np.sqrt(P.diagonal().astype(float)), rtol=1e-6)


def test_enkf_shares_the_mean_of_the_letkf_and_is_one_filter_without_localization():
    prior = problems.background()
    table = problems.observations(prior)

    def analysis(method, **options):
        return oracle.analyze(prior, table, method, **options).temperature

    assert_allclose(
        analysis("enkf", radius=200).mean("member"), analysis("letkf", radius=200).mean("member")
    )
    assert_allclose(analysis("enkf", localization="B"), analysis("enkf", localization="R"))


def test_b_localization_tapers_the_increment_of_one_observation():
    prior = problems.background(problems.LINE)
    tapered = oracle.analyze(prior, at(10), "enkf", localization="B", radius=6) - prior
    whole = oracle.analyze(prior, at(10), "enkf") - prior
    taper = oracle.gaspari_cohn(np.abs(np.arange(40) - 10) / 3)
    assert_allclose(tapered.temperature, whole.temperature * taper, atol=1e-13)
