"""Widening an ensemble that is too sure of itself, before its analysis and after."""

import zlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Floats
from xda.errors import XdaError, listing
from xda.kernels.dense import check_members
from xda.kernels.members import add_anomalies, anomaly_lengths, mix_anomalies, pull_anomalies
from xda.labelled import Variable
from xda.options import FieldOption, check_choice, check_field, check_number, is_adaptive, is_auto
from xda.state.copies import across_members, is_lazy, restate
from xda.state.fields import Needs, check_not_negative, resolve_field
from xda.state.space import StateSpace, recognise
from xda.state.transforms import Transform
from xda.state.vector import StateVector


@dataclass(frozen=True)
class Inflation:
    """The options `inflation`, `additive`, `rtpp`, `rtps` and `rotate`, with their `seed`."""

    factor: FieldOption = 1.0
    additive: FieldOption | xr.Dataset | None = None
    rtpp: float = 0.0
    rtps: float = 0.0
    rotate: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_field(self.factor, "inflation", "the factor on anomalies")
        if self.additive is not None:
            check_field(self.additive, "additive", "a standard deviation")
        check_number(self.rtpp, "rtpp", most=1)
        check_number(self.rtps, "rtps", most=1)
        check_choice(self.rotate, "rotate", (False, True))

    @property
    def needs(self) -> Needs:
        options = {"inflation": self.factor, "additive": self.additive}
        return Needs(
            names={
                key: [*map(str, each)] for key, each in options.items() if isinstance(each, Mapping)
            }
        )

    @property
    def is_adaptive(self) -> bool:
        return is_adaptive(self.factor)

    @property
    def is_estimated(self) -> bool:
        return self.is_adaptive or is_auto(self.factor)

    @property
    def varies(self) -> bool:
        """Whether the factor is more than one number. A text names a variable."""
        return isinstance(self.factor, str | xr.DataArray | Mapping) and not self.is_estimated

    @property
    def widens(self) -> bool:
        return self.varies or bool(self.factor != 1)

    @property
    def relaxes(self) -> bool:
        return bool(self.rtpp or self.rtps or self.rotate)

    @property
    def is_random(self) -> bool:
        return self.rotate or self.additive is not None

    # Before the analysis

    def factors(
        self, background: StateSpace, names: Iterable[Hashable]
    ) -> dict[Hashable, Variable]:
        """For each variable that has one. It is 1 where the field is NaN or the variable masked."""
        factors = {}
        for name in (
            name for name in names if not self.varies or _applies(self.factor, background, name)
        ):
            factor = resolve_field("inflation", self.factor, background, name)
            factor = factor.fillna(1) if self.varies else factor
            for mask in background.masks(name):
                factor = factor.where(mask, 1)
            factors[name] = factor
        return factors

    def widened(
        self, background: StateSpace, state: xr.Dataset, member: Hashable, names: Iterable[Hashable]
    ) -> xr.Dataset:
        """A state on the background's grid, with these variables' anomalies multiplied."""
        arrays = {}
        for name, factor in self.factors(background, names).items() if self.widens else ():
            variable = state.variables[name]
            if stray := set(factor.dims) - set(variable.dims):
                raise XdaError(
                    f"inflation varies along {listing(stray)}, and the members of {name!r} do "
                    "not. Select one."
                )
            change = partial(_on_scale, _widen, background.transforms.get(name))
            arrays[name] = across_members(change, variable, member, factor)
        return restate(state, arrays) if arrays else state

    def spread(self, members: Floats, transform: Transform | None = None) -> Floats:
        """The same for an array (member, value), where the factor is one number."""
        if not self.widens:
            return members
        _on_scale(_widen, transform, wider := np.array(members, order="C"), self.factor)
        return wider

    def widened_root(self, vector: StateVector, root: Floats) -> Floats:
        """The same for a root (n, k) of a vector's covariance."""
        return np.reshape(self._on_vector(vector), (-1, 1)) * root if self.widens else root

    def widened_members(self, vector: StateVector, x: Floats) -> Floats:
        """Members (member, n), perturbed, widened and within their bounds."""
        if self.additive is not None:
            x = vector.vectors(
                self.perturbed(vector.background.holding(vector.dataset(x)), vector.names)
            )
        if self.widens:
            _widen(x := np.array(x, order="C"), self._on_vector(vector))
        return vector.bound(x)

    def _on_vector(self, vector: StateVector) -> Any:
        return (
            vector.spread(self.factors(vector.background, vector.names), fill=1.0)
            if self.varies
            else self.factor
        )

    def perturbed(self, background: StateSpace, names: Iterable[Hashable]) -> xr.Dataset:
        """With centred perturbations: white noise of a given size, or members drawn from a pool."""
        state, member, arrays = background.dataset, background.member, {}
        for name in () if self.additive is None else names:
            if (noise := self._perturbations(background, name)) is None:
                continue
            variable, noise = state.variables[name], noise.astype(np.float64)
            noise = noise.chunk({member: -1}) if is_lazy(noise) else noise  # for one order of sums
            noise = (noise - noise.mean([member], skipna=False)).fillna(0)
            for mask in background.masks(name):
                noise = noise * mask
            new = (variable + noise).astype(variable.dtype).transpose(*variable.dims)
            arrays[name] = (new.chunk(variable.chunksizes) if is_lazy(variable) else new).data
        return restate(state, arrays) if arrays else state

    def _perturbations(self, background: StateSpace, name: Hashable) -> Variable | None:
        additive: Any = self.additive
        if not _applies(additive, background, name) or (
            isinstance(additive, Mapping) and name not in additive
        ):
            return None
        own = additive[name] if isinstance(additive, Mapping) else additive
        is_field = isinstance(own, xr.DataArray) and own.ndim
        pool = recognise(own.to_dataset(name="pool"), strict=False) if is_field else None
        if pool is None or pool.member is None:
            return self._white(background, name) * resolve_field("additive", own, background, name)
        if pool.members < background.members:
            raise XdaError(
                f"additive has {pool.members} perturbations of {name!r}, fewer than the "
                f"{background.members} members. Give at least one for each."
            )
        drawn = np.random.default_rng([self.seed, 2]).permutation(pool.members)
        members = (own.isel({pool.member: each}, drop=True) for each in drawn[: background.members])
        fields = [
            resolve_field("additive", each, background, name, signed=True) for each in members
        ]
        joined: Variable = xr.Variable.concat(fields, background.member)  # type: ignore[no-untyped-call]
        return joined

    def _white(self, background: StateSpace, name: Hashable) -> Variable:
        variable, layout = background.dataset.variables[name], background.layouts.get(name)
        index: Any = 0
        for dim in (dim for dim in (layout or variable).dims if dim in variable.dims):
            along = xr.Variable([dim], np.arange(variable.sizes[dim]))
            along = along.chunk({dim: variable.chunksizes[dim]}) if is_lazy(variable) else along
            index = index * variable.sizes[dim] + along
        sequence = np.random.SeedSequence([self.seed, zlib.crc32(str(name).encode())])
        key = {"key": int(sequence.generate_state(1, np.uint64)[0])}
        noise: Variable = xr.apply_ufunc(
            white_noise, index, kwargs=key, dask="parallelized", output_dtypes=[float]
        )
        return noise

    # After the analysis

    def relaxation(self, members: Floats, threads: int = 1) -> Callable[[Floats], None]:
        """From the background's members (member, value), what relaxes the analysis's in place.

        To the background's perturbations (Zhang et al. 2004), then to its spread (Whitaker and
        Hamill 2012). Values that the analysis left alone keep their bits.
        """
        prior = members.copy() if self.rtpp else None
        before = anomaly_lengths(members, threads) if self.rtps else None

        def relax(analysis: Floats) -> None:
            if prior is not None:
                pull_anomalies(analysis, prior, self.rtpp, threads)
            if before is not None:
                after = anomaly_lengths(analysis, threads)
                gain = self.rtps * (before - after) / np.where(after > 0, after, np.inf)
                add_anomalies(analysis, gain, threads)

        return relax

    def relaxed_root(self, before: Floats, after: Floats) -> Floats:
        """The same for roots (n, k) of covariances, to the spread alone."""
        if not self.rtps:
            return after
        prior, own = (np.linalg.norm(each, axis=1, keepdims=True) for each in (before, after))
        return after * (1 + self.rtps * (prior - own) / np.where(own > 0, own, np.inf))

    def relaxed(self, before: Floats, after: Floats) -> Floats:
        """A copy of the analysis's members (member, value), relaxed and rotated."""
        self.relaxation(before)(after := np.array(after, order="C"))
        self.mix(after)
        return after

    def mix(self, members: Floats, threads: int = 1, transposed: bool = False) -> None:
        """Rotate (member, value) in place, if that is asked for."""
        if self.rotate:
            turn = rotation(len(members), self.seed)
            mix_anomalies(members, turn.T if transposed else turn, threads)

    def mixed(
        self, background: StateSpace, state: xr.Dataset, names: Iterable[Hashable]
    ) -> xr.Dataset:
        """The same for variables that are not updated, to keep their covariance with the rest."""
        arrays = {
            name: across_members(
                partial(_on_scale, self.mix, background.transforms.get(name)),
                state.variables[name],
                background.member,
            )
            for name in (names if self.rotate else ())
        }
        return restate(state, arrays) if arrays else state


NO_INFLATION = Inflation()


def _applies(option: object, background: StateSpace, name: Hashable) -> bool:
    """A parameter has no place in a field, so it needs an entry of its own."""
    return not background.is_parameter(name) or (isinstance(option, Mapping) and name in option)


def _widen(members: Floats, factor: Floats | float) -> None:
    check_not_negative("inflation", np.asarray(factor))  # a lazy field shows only now
    add_anomalies(members, factor - 1)


def _on_scale(
    change: Callable[..., None], transform: Transform | None, members: Floats, *rest: Any
) -> None:
    """Values that do not move, or that the transform cannot take, keep their bits."""
    if transform is None:
        return change(members, *rest)
    with np.errstate(all="ignore"):
        transform = transform.fitted(members)
        before = transform.forward(members.astype(np.float64))
        change(after := before.copy(), *rest)
        np.copyto(
            members, transform.backward(after), "unsafe", np.isfinite(after) & (after != before)
        )


@lru_cache(maxsize=4)
def rotation(members: int, seed: int) -> Floats:
    """A random orthogonal matrix that keeps the mean: it maps the vector of ones to itself."""
    check_members(members, "rotate")
    basis = _centred_basis(members)
    random = np.random.default_rng([seed, 1]).standard_normal((members - 1, members - 1))
    Q, R = np.linalg.qr(random)
    return basis @ (Q * np.sign(np.diag(R))) @ basis.T + 1 / members


@lru_cache(maxsize=4)
def _centred_basis(members: int) -> Floats:
    return np.linalg.qr(np.column_stack([np.ones(members), np.eye(members)[:, 1:]]))[0][:, 1:]


def white_noise(index: Array, key: int) -> Floats:
    """A standard normal number for each index, whatever other indices are asked for with it."""
    from scipy.special import ndtri

    # SplitMix64 (Steele et al. 2014) needs no state: NumPy's generators only run in sequence.
    z = np.atleast_1d(index).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ndtri((((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52)  # type: ignore[no-any-return]
