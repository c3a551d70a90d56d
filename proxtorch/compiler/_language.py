"""What formulas may use besides PyTorch's own functions. All of it runs on tensors too."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from proxtorch.compiler import _arithmetic, _derivatives, _shaping  # noqa: F401
from proxtorch.compiler._graph import SHORT, Differentiable, Move, Rule, Untraceable, reachable
from proxtorch.compiler._symbol import OpaqueCall, Symbol, Tape, defines, tape_of

Border = Literal["zero", "periodic", "reflect"]


def is_traced(*values: object) -> bool:
    return Symbol in map(type, values)


def traced_like(x: Tensor, like: Tensor) -> Tensor:
    """x, as one argument of the kernel if `like` is traced, however many parts are taken of it."""
    return like.tape.lift(x) if isinstance(like, Symbol) else x


def without_gradients(like: Tensor) -> AbstractContextManager[None]:
    """`torch.no_grad`, only to save work. A trace ignores it, so detach whatever must be."""
    return nullcontext() if is_traced(like) else torch.no_grad()


def inside(x: Tensor, dim: int, by: int) -> Tensor:
    """Whether x has a place so many further along `dim`. The result broadcasts against x."""
    dim, size = dim % x.ndim, x.shape[dim]
    shape = [size if d == dim else 1 for d in range(x.ndim)]
    if isinstance(x, Symbol):
        return x.tape.record("inside", (), Move(dim, by, wraps=False), shape, torch.bool)
    places = torch.arange(by, size + by, device=x.device).view(shape)
    return (places >= 0) & (places < size)


def shift(x: Tensor, dim: int, by: int, border: Border) -> Tensor:
    """x[n + by] along `dim`. A reflecting border mirrors about the edge (c b a | a b c), once."""
    size, count, way = x.shape[dim], min(abs(by), x.shape[dim]), 1 if by > 0 else -1
    if border == "periodic" or by == 0:
        return x.roll(-by, dim)
    if isinstance(x, Symbol):
        result: Tensor = _shaping.shifted(x, [Move(dim % x.ndim, by, wraps=False)])
        for gap in reversed(range(count if border == "reflect" else 0)):
            mirrored = shift(x, dim, way * (2 * gap + 1) - by, "zero")
            result = torch.where(inside(x, dim, way * (gap + 1)), result, mirrored)
        return result
    kept = x.narrow(dim, count if by > 0 else 0, size - count)
    edge = x.narrow(dim, size - count if by > 0 else 0, count)
    filling = torch.zeros_like(edge) if border == "zero" else edge.flip(dim) if count > 1 else edge
    return torch.cat([kept, filling][::way], dim)


def prefix_sums(keys: Tensor, *values: Tensor) -> list[Tensor]:
    """Along the last dimension, the values' sums over the largest keys, for each count of them.

    In a trace they come in no order, and equal keys are counted together.
    """
    if not is_traced(keys, *values):
        order = keys.argsort(-1, descending=True)
        return [x.gather(-1, order).cumsum(-1) for x in values]
    if keys.shape[-1] ** 2 > 8 * SHORT:
        raise Untraceable(f"it sorts {keys.shape[-1]} values")
    ahead = [key[..., None] >= keys for key in keys.unbind(-1)]
    columns = (zip(ahead, x.unbind(-1), strict=True) for x in values)
    parts = ([torch.where(counts, x[..., None], 0.0) for counts, x in pairs] for pairs in columns)
    return [sum(terms[1:], terms[0]) for terms in parts]


class Loop(NamedTuple):
    """The setting of a "carried" node, which is one entry of a loop's state."""

    #: The tape's length when the loop began.
    name: int
    entry: int


def repeat(body: Callable[..., Sequence[Tensor]], most: int, *state: Tensor) -> Tensor:
    """In a trace, `state = body(*state)` while its first entry is true anywhere; gives its second.

    The result has no derivative.
    """
    tape = tape_of(state)
    assert tape is not None
    starts, name = [tape.lift(x) for x in state], len(tape.nodes)
    shape = _arithmetic.broadcast(*(x.shape for x in starts))
    carried = [tape.record("carried", [x], Loop(name, k), shape) for k, x in enumerate(starts)]
    pairs = zip(body(*carried), carried, strict=True)
    following = [_arithmetic.as_type(tape.lift(new), old.dtype) for new, old in pairs]
    shape = _arithmetic.broadcast(*(x.shape for x in (*carried, *following)))
    return tape.record("loop", [*carried, *following], most, shape, carried[1].dtype)


def with_rule(function: Differentiable, inputs: Sequence[Any]) -> Tensor | tuple[Tensor, ...]:
    """Trace a function of tensors and then constants, with its own derivative attached."""
    tape = tape_of(inputs)
    assert tape is not None
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    symbols, constants = [tape.lift(x) for x in tensors], tuple(inputs[len(tensors) :])
    first = len(tape.nodes)

    def entered(x: Tensor) -> Tensor:
        """It depends on every input, so that no kernel ends in the middle of the function."""
        if not isinstance(x, Symbol):
            return x.detach()
        return tape.record("enter", [x, *symbols], (function, constants), x.shape)

    with _flagged(tape, "in_formula"):
        found = function.traced(*map(entered, tensors), *constants)
    results = [tape.lift(x) for x in ([found] if isinstance(found, Tensor) else found)]
    used = reachable(lambda k: tape.nodes[k].operands, [x.position for x in results], range(first))
    if any(k >= first and is_long(tape, k) for k in used):
        raise Untraceable(f"it works along more than {SHORT} places at once")
    outputs = tuple(
        tape.record(
            "ruled",
            [*results, *symbols],
            Rule(function, constants, len(results), k),
            x.shape,
            x.dtype,
        )
        for k, x in enumerate(results)
    )
    return outputs[0] if isinstance(found, Tensor) else outputs


def is_long(tape: Tape, position: int) -> bool:
    node = tape.nodes[position]
    return node.op == "total" or _shaping.is_eager(node, tape.nodes)


def as_foreign(owner: object, like: Tensor) -> AbstractContextManager[None]:
    """For a call of the user's code that is a whole step, and so cannot run between kernels."""
    return _watched(like.tape, owner) if isinstance(like, Symbol) else nullcontext()


def stage(
    function: Callable[..., Any],
    *arguments: Any,
    like: Tensor | Sequence[int] | None = None,
    name: str | None = None,
    opaque: bool = False,
    is_pure: bool = False,
) -> Tensor:
    """`function(*arguments)`. What a trace cannot follow in it, PyTorch runs between kernels.

    The function must close over no traced value. `like` has its result's shape, which is otherwise
    found by a call on zeros. If it is `opaque`, no trace is tried. One that `is_pure` depends on
    nothing but its arguments and keeps none of them, so their memory can be used again.
    """
    tape = tape_of(arguments)
    if tape is None:
        return function(*arguments)
    owner = getattr(function, "__self__", function)
    symbols = [x for x in arguments if isinstance(x, Symbol)]
    positions, fault = [x.position for x in symbols], "it runs by itself"
    is_foreign = _is_foreign(owner) and not opaque
    if not (opaque or getattr(owner, "_is_opaque", False)):
        try:
            with _watched(tape, owner) if is_foreign else _flagged(tape, None):
                return function(*arguments)
        except Exception as error:  # a true error is raised again when the function really runs
            fault = (
                str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
            )
    if tape.in_foreign_code and not opaque:
        raise Untraceable(f"it uses a {type(owner).__name__}, and {fault}")
    for x, position in zip(symbols, positions, strict=True):
        x.position = position
    template = [Symbol if isinstance(x, Symbol) else x for x in arguments]
    label = name or type(owner).__name__.lstrip("_")
    call = OpaqueCall(function, template, label, fault if is_foreign else None, is_pure)
    dtype = symbols[0].dtype
    if like is None:
        with torch.no_grad():
            like = call.run(
                *(torch.zeros(x.shape, dtype=x.dtype, device=tape.device) for x in symbols)
            )
        if not isinstance(like, Tensor):
            raise Untraceable(f"{type(owner).__name__} gives a number where {fault}")
    if isinstance(like, Tensor):
        dtype, like = like.dtype, like.shape
    tape.calls.append(call)
    return tape.record("opaque", symbols, len(tape.calls) - 1, like, dtype)


@defines("matmul")
def _matmul(a: Tensor, b: Tensor) -> Tensor:
    like = (*a.shape[:-1], b.shape[1]) if b.ndim == 2 else None
    return stage(torch.matmul, a, b, like=like, name="a matrix product", opaque=True, is_pure=True)


def _is_foreign(owner: object) -> bool:
    """Whether it is the user's code, or wraps a function of the user's."""
    module = getattr(owner, "__module__", None) or ""
    return not module.startswith(("proxtorch.", "unrolled.")) or hasattr(
        owner, "_wraps_foreign_code"
    )


@contextmanager
def _flagged(tape: Tape, flag: str | None) -> Iterator[None]:
    before = getattr(tape, flag) if flag else None
    if flag:
        setattr(tape, flag, True)
    try:
        yield
    finally:
        if flag:
            setattr(tape, flag, before)


@contextmanager
def _watched(tape: Tape, owner: object) -> Iterator[None]:
    """A trace runs once, so it cannot stand for code that draws random numbers or keeps count."""
    parts = list(owner.modules()) if isinstance(owner, nn.Module) else [owner]
    states = [vars(part) for part in parts if hasattr(part, "__dict__")]
    states += [state["_buffers"] for state in states if "_buffers" in state]
    saved, generator = [state.copy() for state in states], _generator(tape.device)

    def footprint() -> list[object]:
        def mark(x: object) -> object:
            if isinstance(x, Tensor) and not isinstance(x, Symbol) and not x.is_inference():
                return x._version
            return len(x) if isinstance(x, list | dict | set) else None

        return [(name, id(x), mark(x)) for state in states for name, x in state.items()]

    before, seed = footprint(), generator.get_state()
    try:
        with _flagged(tape, "in_foreign_code"):
            yield
    finally:
        has_changed = footprint() != before or not torch.equal(seed, generator.get_state())
        if has_changed:
            generator.set_state(seed)
            for state, copy in zip(states, saved, strict=True):
                state.clear()
                state.update(copy)
    if has_changed:
        raise Untraceable("it changes its own attributes, or draws random numbers")


def _generator(device: torch.device) -> torch.Generator:
    if device.type == "cuda":
        return torch.cuda.default_generators[device.index]
    return torch.default_generator
