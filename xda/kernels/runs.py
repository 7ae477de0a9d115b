"""Moving members between a field and lanes, where each four lanes are stored side by side.

The moves are written out in LLVM's own terms. In a loop, one instruction would jump from member to
member, and the processor would lose the pattern by which it reads ahead.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xda.arrays import Floats, Integers
from xda.kernels.emitting import prefetch
from xda.kernels.lanes import LanesType

type Move = Callable[[Floats, int, int, Integers, Floats, int, Any], None]
RUN = 4  # columns
TOGETHER = 4  # members


def _move_run(builder: Any, origin: Any, goal: Any, add: bool) -> None:
    """Copy a run, or add it. The precisions may differ."""
    given, kind = (ir.VectorType(each.type.pointee, RUN) for each in (origin, goal))
    wide = given if isinstance(given.element, ir.DoubleType) else kind
    origin, goal = (builder.bitcast(e, k.as_pointer()) for e, k in ((origin, given), (goal, kind)))
    value = builder.fpext(builder.load(origin, align=4), wide)
    if add:
        old = builder.fpext(builder.load(goal, align=4), wide)
        value = builder.fsub(old, builder.fsub(wide(None), value))  # adding 0 would change −0
    builder.store(builder.fptrunc(value, kind), goal, 4)


def _mover(members: int) -> Move:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        field, columns, lanes = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 3, 4)
        )
        _, line, ahead, _, _, at, back = arguments
        width, index = LanesType(signature.args[4].dtype).count, cgutils.intp_t
        stride = builder.mul(*cgutils.unpack_tuple(builder, field.shape)[1:])
        starts = {
            first: builder.add(line, builder.load(builder.gep(columns.data, [index(first)])))
            for first in range(0, width, RUN)
        }
        with builder.if_else(back) as branches:
            for add, branch in zip((True, False), branches, strict=True):
                with branch:
                    for m, first in product(range(members), starts):
                        offset = builder.add(starts[first], builder.mul(stride, index(m)))
                        there = builder.gep(field.data, [offset])
                        here = builder.gep(lanes.data, [builder.add(at, index(m * width + first))])
                        prefetch(builder, builder.gep(there, [ahead]))
                        _move_run(builder, *((here, there) if add else (there, here)), add)
        return context.get_dummy_value()

    def typed(
        _: Any, field: Any, line: Any, ahead: Any, columns: Any, lanes: Any, at: Any, back: Any
    ) -> Any:
        whole = types.intp
        return types.none(field, whole, whole, columns, lanes, whole, types.boolean), emit

    return intrinsic(typed)  # type: ignore[no-any-return]


# Each takes (field, line, ahead, columns, lanes, at, back), all contiguous. It copies the `columns`
# of the row that starts at the number `line` of the field (member, row, column) to `lanes`, from
# the number `at` on, or adds them `back`. It asks for the numbers that lie `ahead` of those.
move_one, move_together = _mover(1), _mover(TOGETHER)
