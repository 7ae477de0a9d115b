"""A dry global atmosphere, from the `dinosaur` dynamical core, with simulated soundings of it."""

from dataclasses import dataclass
from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from dinosaur import held_suarez, primitive_equations, scales, spherical_harmonic, time_integration
from dinosaur.coordinate_systems import CoordinateSystem
from dinosaur.sigma_coordinates import SigmaCoordinates
from dinosaur.units import SimUnits

import xda

LAYERS = 6
SPHERE = spherical_harmonic.Grid.T21()
SYSTEM = CoordinateSystem(SPHERE, SigmaCoordinates.equidistant(LAYERS))
UNITS = {"u": "m/s", "v": "m/s", "t": "K", "ps": "Pa"}
ERRORS = {"u": 2.0, "v": 2.0, "t": 0.8, "ps": 80.0}
SOUNDED = np.array([800.0, 600, 450, 300, 150])  # hPa
ORIGIN, INTERVAL = np.datetime64("2001-01-01", "ns"), np.timedelta64(6, "h")
MINUTES = 45  # in a step
RESTING = 280.0  # K

_SI = SimUnits.from_si()


def _scale(unit: str) -> float:
    return float(_SI.nondimensionalize(1.0 * scales.units(unit)))


@dataclass(frozen=True)
class Atmosphere:
    """Held and Suarez's (1994) forcing. Their contrast from equator to pole is 60 K."""

    contrast: float = 60.0

    @cached_property
    def _advance(self):
        resting, dt = np.full(LAYERS, RESTING * _scale("K")), MINUTES * _scale("minute")
        dynamics = primitive_equations.PrimitiveEquationsSigma(
            resting, np.zeros(SPHERE.modal_shape), SYSTEM, _SI
        )
        forcing = held_suarez.HeldSuarezForcingSigma(
            SYSTEM, _SI, resting, dTy=self.contrast * scales.units("K")
        )
        whole = time_integration.compose_equations([dynamics, forcing])
        smoothing = time_integration.exponential_step_filter(
            SPHERE, dt, tau=0.01, order=2, cutoff=0.7
        )
        step = time_integration.step_with_filters(
            time_integration.imex_rk_sil3(whole, dt), [smoothing]
        )

        def advance(fields, count):
            return _on_grid(
                jax.lax.fori_loop(0, count, lambda _, state: step(state), _spectral(fields))
            )

        return jax.jit(advance)

    def __call__(self, state: xr.Dataset, t0, t1) -> xr.Dataset:
        count = round((t1 - t0) / np.timedelta64(MINUTES, "m"))
        members = range(state.sizes["member"])
        ends = [
            self._advance({name: np.float32(state[name].values[each]) for name in UNITS}, count)
            for each in members
        ]
        return state.copy(data={name: np.stack([end[name] for end in ends]) for name in UNITS})


def _spectral(fields: dict) -> primitive_equations.State:
    own = {name: fields[name] * _scale(unit) for name, unit in UNITS.items()}
    turning = spherical_harmonic.uv_nodal_to_vor_div_modal(SPHERE, own["u"], own["v"])
    scalars = own["t"] - RESTING * _scale("K"), jnp.log(own["ps"])[None]
    return primitive_equations.State(
        *turning, *(SPHERE.clip_wavenumbers(SPHERE.to_modal(each)) for each in scalars)
    )


def _on_grid(state: primitive_equations.State) -> dict:
    u, v = spherical_harmonic.vor_div_to_uv_nodal(
        SPHERE, state.vorticity, state.divergence, clip=False
    )
    t = SPHERE.to_nodal(state.temperature_variation) + RESTING * _scale("K")
    own = {"u": u, "v": v, "t": t, "ps": jnp.exp(SPHERE.to_nodal(state.log_surface_pressure)[0])}
    return {name: own[name] / _scale(unit) for name, unit in UNITS.items()}


@cache
def climate(count: int) -> xr.Dataset:
    """As members: states a week apart, after half a year from rest."""
    terms = {
        "standard_name": "atmosphere_sigma_coordinate",
        "formula_terms": "sigma: sigma ps: ps ptop: top",
    }
    coords = {
        "sigma": ("sigma", SYSTEM.vertical.centers, terms),
        "top": ((), 0.0, {"units": "Pa"}),
        "lon": np.rad2deg(SPHERE.longitudes),
        "lat": np.rad2deg(SPHERE.latitudes),
    }
    shape, dims = (1, *SYSTEM.nodal_shape), ("member", "sigma", "lon", "lat")
    fields = {name: (dims, np.zeros(shape), {"units": UNITS[name]}) for name in "uvt"}
    fields["ps"] = ("member", "lon", "lat"), np.full((1, *shape[2:]), 1e5), {"units": "Pa"}
    rest = xr.Dataset(fields, coords)
    rest["t"].values += RESTING + np.random.default_rng(0).normal(0, 1, shape)
    states, model = [rest], Atmosphere()
    for days in (180, *[7] * (count - 1)):
        states.append(model(states[-1], ORIGIN, ORIGIN + np.timedelta64(days, "D")))
    return xr.concat(states[1:], "member")


def network(count: int, random: np.random.Generator) -> pd.DataFrame:
    """Half of the sites lie anywhere, and half in three clusters. Each has a row for each value."""
    direction = random.standard_normal((count, 3))
    direction[count // 2 :] += (
        2.5 * random.standard_normal((3, 3))[np.arange(count - count // 2) % 3]
    )
    x, y, z = direction.T
    lat = np.rad2deg(np.arctan2(z, np.hypot(x, y))).clip(-80, 80)
    sites = pd.DataFrame({"lat": lat, "lon": np.rad2deg(np.arctan2(y, x)) % 360})
    aloft = [(name, level) for name in "uvt" for level in 100 * SOUNDED]
    rows = sites.merge(
        pd.DataFrame([("ps", np.nan), *aloft], columns=["variable", "pressure"]), "cross"
    )
    return rows.assign(error=rows["variable"].map(ERRORS), value=0.0)


@cache
def twin(sites: int, members: int, cycles: int) -> tuple[xr.Dataset, pd.DataFrame, xr.Dataset]:
    """The initial ensemble, the simulated observations, and the truth along time."""
    states, random, model = climate(17), np.random.default_rng(1), Atmosphere()
    table, truths, tables = network(sites, random), [states.isel(member=[0])], []
    times = ORIGIN + INTERVAL * np.arange(1, cycles + 1)
    for time in times:
        truths.append(model(truths[-1], time - INTERVAL, time))
        exact = (
            truths[-1].xda.observe(xda.read_observations(table, units={"pressure": "Pa"})).values[0]
        )
        tables.append(table.assign(time=time, value=random.normal(exact, table["error"])))
    truth = xr.concat(truths[1:], "member").rename(member="time").assign_coords(time=times)
    initial = states.isel(member=slice(1, members + 1)).assign_coords(time=ORIGIN)
    return initial, xda.read_observations(pd.concat(tables), units={"pressure": "Pa"}), truth


def wind_error(result: xr.DataTree, truth: xr.Dataset) -> float:
    """RMS, of the analysis mean in the later half of the run, by area."""
    miss = (result["analysis"].to_dataset().mean("member") - truth).isel(
        time=slice(truth.sizes["time"] // 2, None)
    )
    return float(
        ((miss["u"] ** 2 + miss["v"] ** 2) / 2).weighted(np.cos(np.deg2rad(truth["lat"]))).mean()
        ** 0.5
    )
