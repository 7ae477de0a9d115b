"""Baselines, the extended Kalman filter and the ensemble Kalman filters."""

from functools import partial

from benchmarks.accuracy.setups import LORENZ63, LORENZ96, Experiment, Row


def on_climatology(twin: Experiment, share: float) -> dict:
    """Every forecast is the climatological mean. With no share of the covariance it stays so."""

    def climatology(state, t0, t1):
        return state.copy(data={"u": twin.climate_mean})

    covariance = share * twin.climate_covariance
    return {"model": climatology, "method": "oi", "background_error": covariance}


def variational(twin: Experiment, share: float) -> dict:
    return {"method": "3dvar", "background_error": share * twin.climate_covariance}


def extended(twin: Experiment, growth: float) -> dict:
    """DAPPER multiplies the covariance by `growth` in each unit of time."""
    deviation, inflation = twin.setup.start_variance**0.5, growth ** (twin.setup.interval / 2)
    return {"method": "ekf", "background_error": deviation, "inflation": inflation}


def ensemble(method: str, inflation: float = 1.0, **options) -> dict:
    return {"method": method, "inflation": inflation, **options}


def stochastic(inflation: float, members: int) -> dict:
    """DAPPER widens the perturbations after centring them."""
    widening = (members / (members - 1)) ** 0.5
    return ensemble("enkf", inflation, radius=None, perturbation=widening)


ROWS = [
    Row("l63-climatology", LORENZ63, 7.6, partial(on_climatology, share=0)),
    Row("l63-oi", LORENZ63, 1.25, partial(on_climatology, share=1)),
    Row("l63-3dvar", LORENZ63, 1.04, partial(variational, share=0.1)),
    Row("l63-ekf", LORENZ63, 0.92, partial(extended, growth=180)),
    Row("l63-enkf", LORENZ63, 0.65, stochastic(1.04, 10), 10),
    Row("l63-etkf", LORENZ63, 0.60, ensemble("etkf", 1.02, rotate=True), 10),
    Row("l63-enkf_n", LORENZ63, 0.54, ensemble("enkf_n", rotate=True), 10),
    Row("l96-climatology", LORENZ96, 3.6, partial(on_climatology, share=0)),
    Row("l96-oi", LORENZ96, 0.95, partial(on_climatology, share=1)),
    Row("l96-3dvar", LORENZ96, 0.41, partial(variational, share=0.02)),
    Row("l96-ekf", LORENZ96, 0.24, partial(extended, growth=10)),
    Row("l96-enkf", LORENZ96, 0.22, stochastic(1.06, 40), 40),
    Row("l96-denkf", LORENZ96, 0.18, ensemble("denkf", 1.01, radius=None), 40),
    Row("l96-etkf", LORENZ96, 0.18, ensemble("etkf", 1.013, rotate=True), 24),
    Row("l96-enkf_n", LORENZ96, 0.21, ensemble("enkf_n", rotate=True), 24),
    Row("l96-letkf", LORENZ96, 0.22, ensemble("letkf", 1.04, radius=14.56, rotate=True), 7),
    Row("l96-eakf", LORENZ96, 0.23, ensemble("eakf", 1.07, radius=21.84, rotate=True), 7),
]
