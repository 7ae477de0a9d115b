"""Whether a method suits the run that it is given."""

from collections.abc import Sequence

from xda.covariance.observation_errors import ties_together
from xda.cycling.frame import Frame
from xda.cycling.timetable import Timing
from xda.errors import XdaError, listing, warn
from xda.methods.cycled import Cycled
from xda.methods.in_time import Step, TimeMethod
from xda.state.angles import find_angles


def check_members(method: TimeMethod, frame: Frame) -> None:
    member = frame.member
    members = 0 if member is None else frame.initial.sizes[member]
    if method._ensemble and members < 2:
        raise XdaError(
            f"{method.name} needs an ensemble of two members or more, and initial has the "
            f"dimensions {listing(frame.initial.dims)}. Add members, name their dimension with "
            "initial.xda.assign_roles(member=...), or use a method such as 'ekf'."
        )
    if members and not (method._ensemble or method._any_members):
        raise XdaError(
            f"{method.name} starts from one state and its background_error, but initial has "
            f"members along {member!r}. Take their mean, or use an ensemble method."
        )


def check_correlation(method: TimeMethod, steps: Sequence[Step]) -> None:
    shown, parts = method._shown, [step.rows for step in steps]
    if not method._joins_times and ties_together(shown._obs_correlation, parts):
        warn(
            f"{shown.name} cannot use what obs_correlation holds between times, and leaves "
            'it out. xda.smooth with "es" can.'
        )


def check_on_fields(method: TimeMethod, feature: str) -> None:
    if not isinstance(method, Cycled):
        raise XdaError(
            f"{feature} needs a method that analyses fields between forecasts, such as letkf, or "
            f"oi with a length scale. Here {method.name} needs the model or the whole state."
        )


def check_timing(method: TimeMethod, frame: Frame, timing: Timing) -> None:
    if timing.stops or timing.shares:
        check_on_fields(method, "observe_every" if timing.stops else "increment_every")
    if timing.shares and (angles := find_angles(frame.initial, frame.background.estimable)):
        raise XdaError(
            f"increment_every cannot divide the increment of the direction {listing(angles)}. "
            "Leave it out, or give the state components."
        )
