"""Reading and writing one place in several views, to feed a formula and to keep its outputs."""

import operator
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils

from proxtorch.kernels.cpu._simd.packs import invoke, pack_of, primitive
from proxtorch.kernels.cpu._simd.views import View, ViewType, _get, _set

#: In `write_each`, a value that is not wanted.
SKIP = 0


class Add(NamedTuple):
    """In `write_each`, a view to add to."""

    view: View


@primitive
def read_each(typing_context: Any, sources: Any, index: Any) -> Any:
    """The tuple of each view's pack at `index`. A number stands for itself."""
    kinds = [pack_of(x.dtype, index[-1]) if isinstance(x, ViewType) else x for x in sources]
    result = types.Tuple(kinds)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(sources, kinds, cgutils.unpack_tuple(builder, values[0]), strict=True)
        packs = [
            x if source is kind else _get(context, builder, kind(source, index), (x, values[1]))
            for source, kind, x in given
        ]
        return context.make_tuple(builder, result, packs)

    return result(sources, index), generate


@primitive
def write_each(typing_context: Any, targets: Any, index: Any, packs: Any) -> Any:
    """Each pack goes to its target: a view, an `Add` or `SKIP`. Those left over go nowhere."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        views, given = (cgutils.unpack_tuple(builder, values[k]) for k in (0, 2))
        for target, view, kind, pack in zip(targets, views, packs, given, strict=False):
            if isinstance(target, types.BaseTuple):
                target, view = target[0], builder.extract_value(view, 0)
                held = _get(context, builder, kind(target, index), (view, values[1]))
                pack = invoke(context, builder, operator.add, (kind, kind), (held, pack))
            if isinstance(target, ViewType):
                _set(context, builder, types.none(target, index, kind), (view, values[1], pack))
        return context.get_dummy_value()

    return types.none(targets, index, packs), generate
