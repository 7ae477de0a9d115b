"""Grids known only by a CF grid mapping: map projections and rotated poles, through pyproj."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.errors import XdaError
from xda.grids.axis import SINGLE, Axis, linear_axis, longitude_axis
from xda.grids.cells import ROUNDING_ON_EARTH, length, points_on_earth
from xda.grids.grid import Corners
from xda.grids.rectilinear import LatLon, product
from xda.grids.space import EARTH_RADIUS

if TYPE_CHECKING:
    from pyproj import CRS

# On the unit sphere, 600 m: far above the error of any inverse projection, even at a disk's limb.
_ROUND_TRIP = 1e-4

_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
    **dict.fromkeys(("100km", "100 km"), 1e5),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us survey foot"), 1200 / 3937),
}
_RADIANS = {
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    **dict.fromkeys(("microradian", "microradians"), 1e-6),
}
# Files use these names for one another, and pyproj takes zero for the one that it misses.
_CENTRAL_LONGITUDES = (
    "straight_vertical_longitude_from_pole",
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
)
_NEED_A_LATITUDE = (
    "albers_conical_equal_area",
    "azimuthal_equidistant",
    "lambert_azimuthal_equal_area",
    "lambert_conformal_conic",
    "orthographic",
    "stereographic",
)
# Attributes that hold a whole coordinate system: CF's, GDAL's, and those of some providers.
_WHOLE = ("crs_wkt", "spatial_ref")
_LAST_RESORT = ("esri_pe_string", "proj4", "proj4_params", "proj4text", "proj4_string", "epsg_code")
_CURE = (
    "Correct the attributes of the grid mapping variable (CF conventions, appendix F), or add "
    "2-D latitude and longitude and name them with assign_roles."
)


def is_mapping(attrs: Mapping[Any, Any]) -> bool:
    return any(key in attrs for key in ("grid_mapping_name", *_WHOLE))


class Projection:
    """Converts between true latitude and longitude and a grid's own coordinates, in `units`."""

    def __init__(self, mapping: Mapping[str, Any], units: str) -> None:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        spelled = units.strip().lower()
        try:
            crs = _crs(mapping, spelled)
            earth = crs.source_crs or crs
            self._transformer = Transformer.from_crs(earth, crs, always_xy=True)
        except XdaError:
            raise
        except (KeyError, ProjError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            name = mapping.get("grid_mapping_name", "unnamed")
            raise XdaError(f"The grid mapping {name!r} cannot be read: {cause}. {_CURE}") from error
        self._degrees = float(np.rad2deg(earth.axis_info[0].unit_conversion_factor))
        prime = earth.prime_meridian
        radians = prime.longitude * float(prime.unit_conversion_factor) if prime else 0.0
        self._prime = float(np.rad2deg(radians))
        self.is_angular = not crs.is_projected
        # The size of one unit of the coordinates: in degrees if they are angles, else in metres.
        native = crs.axis_info[0].unit_conversion_factor
        if self.is_angular:
            self.unit = _degrees(spelled)
        else:  # a raster's coordinates state no units, and have those of its system
            self.unit = native if _whole(mapping) and not spelled else _metres(mapping, spelled)
        self._scale = self.unit / (float(np.rad2deg(native)) if self.is_angular else native)

    def from_earth(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        """(x, y), NaN for a position that the projection does not show."""
        with np.errstate(invalid="ignore"):
            lon = (lon - self._prime + 180.0) % 360.0 - 180.0
        x, y = self._transform(lon / self._degrees, lat / self._degrees, "FORWARD")
        return x / self._scale, y / self._scale

    def to_earth(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """(lat, lon), NaN for a point that is off the Earth."""
        x, y = (np.asarray(each, dtype=np.float64) * self._scale for each in (x, y))
        if self.is_angular:
            y = np.where(np.abs(y) <= 90.001, np.clip(y, -90.0, 90.0), np.nan)
        lon, lat = self._transform(x, y, "INVERSE")
        return lat * self._degrees, lon * self._degrees + self._prime

    def _transform(self, first: Floats, second: Floats, direction: str) -> Floats:
        first, second = np.broadcast_arrays(first, second)
        # A list keeps pyproj from taking an array of one element for a scalar.
        flat = [
            each.ravel() if each.size > 1 else each.ravel().tolist() for each in (first, second)
        ]
        pair = np.array(self._transformer.transform(flat[0], flat[1], direction=direction))
        return np.where(np.isfinite(pair).all(axis=0), pair, np.nan).reshape(2, *first.shape)


class Projected:
    """A grid of shape (y, x), bilinear in its own coordinates. Positions are true (lat, lon).

    The mapping is read, and refused if it is unreadable, when it is first needed.
    """

    def __init__(self, y: Array, x: Array, mapping: Mapping[str, Any], units: str) -> None:
        self._y, self._x = np.asarray(y, dtype=np.float64), np.asarray(x, dtype=np.float64)
        self._mapping, self._units = dict(mapping), units

    @property
    def shape(self) -> tuple[int, ...]:
        return self._y.size, self._x.size

    def positions(self, nodes: Integers) -> tuple[Floats, ...]:
        row, column = np.divmod(nodes, self._x.size)
        return self.to_earth(self._x[column], self._y[row])

    def to_earth(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """True (lat, lon) of points in the grid's own coordinates; NaN off the Earth."""
        return self._projection.to_earth(x, y)

    def locate(self, *position: Floats) -> Corners:
        lat, lon = (np.ravel(each).astype(np.float64) for each in np.broadcast_arrays(*position))
        lat[np.abs(lat) > 90.0] = np.nan
        x, y = self._projection.from_earth(lat, lon)
        if self._projection.is_angular:
            return self._rotated.locate(y * self._projection.unit, x * self._projection.unit)
        # Some projections draw the far side of the Earth on top of the near one.
        returned = length(points_on_earth(*self.to_earth(x, y)) - points_on_earth(lat, lon))
        y = np.where(returned < _ROUND_TRIP, y, np.nan)
        columns = self._columns.bracket(x * (self._degrees_per_unit or 1.0))
        return self._without_space(product(self._rows.bracket(y), columns, self._x.size))

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self._mapping, self._units)

    @cached_property
    def _rotated(self) -> LatLon:
        return LatLon(self._y * self._projection.unit, self._x * self._projection.unit)

    @cached_property
    def _rows(self) -> Axis:
        return self._axis(self._y, "The projected coordinate y")

    @cached_property
    def _columns(self) -> Axis:
        if self._degrees_per_unit is None:
            return self._axis(self._x, "The projected coordinate x")
        return longitude_axis(self._x * self._degrees_per_unit, "The projected coordinate x")

    def _axis(self, coordinate: Floats, name: str) -> Axis:
        """An axis whose ends allow for float32 in the coordinate and in a latitude or longitude."""
        rounding = ROUNDING_ON_EARTH * EARTH_RADIUS * 1000 / self._projection.unit
        return linear_axis(coordinate, precision=SINGLE, name=name, margin=rounding)

    @cached_property
    def _degrees_per_unit(self) -> float | None:
        """On a cylindrical map x is a longitude in other units, and wraps like one."""
        lat, lon = np.meshgrid([0.0, 40.0], [7.0, 127.0, 247.0], indexing="ij")
        x = np.sort(self._projection.from_earth(lat, lon)[0], axis=1)
        steps = np.diff(x, axis=1)
        is_cylindrical = np.ptp(steps) < 1e-9 * steps.max()
        return 120.0 / float(steps.mean()) if is_cylindrical else None

    def _without_space(self, corners: Corners) -> Corners:
        """Share the weight of corners that are off the Earth's disk among the others."""
        used = corners.weight > 0
        nodes, inverse = np.unique(corners.node[used], return_inverse=True)
        on_earth = np.isfinite(self.positions(nodes)[0])
        if on_earth.all():
            return corners
        corners.weight[used] *= on_earth[inverse]
        total = corners.weight.sum(axis=1, keepdims=True)
        return Corners(corners.node, corners.weight / np.where(total > 0, total, 1.0))


def _crs(mapping: Mapping[str, Any], units: str) -> CRS:
    from pyproj import CRS

    whole = _whole(mapping)
    crs = CRS.from_user_input(whole) if whole else CRS.from_cf(_tidied(mapping, units))
    while crs.is_compound or crs.is_bound:  # heights and datum shifts move no grid point
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs or CRS(4326)
    if not (crs.is_projected or crs.is_geographic):
        raise XdaError(f"The grid mapping {crs.name!r} is not a map of the Earth. {_CURE}")
    return crs


def _whole(mapping: Mapping[str, Any]) -> Any:
    keys = _WHOLE if "grid_mapping_name" in mapping else (*_WHOLE, *_LAST_RESORT)
    return next((_plain(mapping[key]) for key in keys if _plain(mapping.get(key, ""))), None)


def _tidied(mapping: Mapping[str, Any], units: str) -> dict[str, Any]:
    """The attributes, put so that pyproj reads them as CF means them."""
    tidy = {key: _plain(value) for key, value in mapping.items()}
    tidy = {key: value for key, value in tidy.items() if key not in _WHOLE}
    name = tidy["grid_mapping_name"]
    _settle_figure(tidy)
    if name in ("latitude_longitude", "rotated_latitude_longitude"):
        return tidy
    for key in ("false_easting", "false_northing"):  # CF gives them in the coordinates' units
        tidy[key] = float(tidy.get(key, 0.0)) * _metres(mapping, units)
    given = [tidy[key] for key in _CENTRAL_LONGITUDES if key in tidy]
    if not given:
        raise KeyError("longitude_of_projection_origin")
    if name in _NEED_A_LATITUDE and "latitude_of_projection_origin" not in tidy:
        if name != "lambert_conformal_conic" or np.size(tidy["standard_parallel"]) > 1:
            raise KeyError("latitude_of_projection_origin")
        tidy["latitude_of_projection_origin"] = tidy["standard_parallel"]
    _settle_parallels(tidy)
    return dict.fromkeys(_CENTRAL_LONGITUDES, given[0]) | tidy


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return array.item() if array.size == 1 else array.tolist()


def _settle_figure(tidy: dict[str, Any]) -> None:
    """pyproj takes WGS 84 for a lone semi-major axis, and a radius in kilometres for metres."""
    flattened = tidy.get("semi_minor_axis") or tidy.get("inverse_flattening")
    if "semi_major_axis" in tidy and not flattened:
        tidy.setdefault("earth_radius", tidy.pop("semi_major_axis"))
        tidy.pop("inverse_flattening", None)
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6000 < float(tidy.get(key, 0.0)) < 7000:
            tidy[key] = 1000 * float(tidy[key])
    if tidy.keys() & {"earth_radius", "semi_major_axis"} and "prime_meridian_name" not in tidy:
        tidy.setdefault("longitude_of_prime_meridian", 0.0)  # by name, finding it takes 0.3 s


def _settle_parallels(tidy: dict[str, Any]) -> None:
    """With one standard parallel, pyproj overlooks the latitude of the origin."""
    parallel, origin = tidy.get("standard_parallel"), tidy.get("latitude_of_projection_origin")
    if not isinstance(parallel, int | float) or origin is None:
        return
    if "conic" in tidy["grid_mapping_name"]:
        tidy["standard_parallel"] = (parallel, parallel)
    elif tidy["grid_mapping_name"] == "polar_stereographic":
        tidy["standard_parallel"] = float(np.copysign(parallel, float(origin)))


def _metres(mapping: Mapping[str, Any], units: str) -> float:
    if units in _METRES:
        return _METRES[units]
    if units in _RADIANS and "perspective_point_height" in mapping:
        return _RADIANS[units] * float(_plain(mapping["perspective_point_height"]))
    raise XdaError(
        f"The projected coordinates have units {units!r}. Set the units attribute of x and y to "
        "'m' or 'km', or to 'rad' for the scan angles of a geostationary satellite."
    )


def _degrees(units: str) -> float:
    if units in _RADIANS:
        return float(np.rad2deg(_RADIANS[units]))
    if units in ("", "1") or units.startswith("deg"):
        return 1.0
    raise XdaError(
        f"The grid mapping is in angles, but its coordinates have units {units!r}. "
        "Set their units attribute to 'degrees', or correct the grid mapping."
    )
