"""PyTorch's functions on symbols that rearrange, pick out or reduce along dimensions."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate
from types import EllipsisType
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch.compiler._arithmetic import as_type, broadcast
from proxtorch.compiler._graph import SHORT, Move, Node, Untraceable
from proxtorch.compiler._symbol import FUNCTIONS, Symbol, defines, tape_of

Dims = int | Sequence[int] | None
Sizes = int | Sequence[int]
Index = int | slice | EllipsisType | None


class Span(NamedTuple):
    """The setting of a "narrow" node."""

    dim: int
    start: int


def _listed(values: Sequence[Sizes]) -> list[int]:
    return [n for value in values for n in (value if isinstance(value, Sequence) else [value])]


def _resolved(dims: Dims, rank: int) -> list[int]:
    listed = _listed([] if dims is None else [dims]) or range(rank)
    return [range(rank)[dim] for dim in listed]


def _sharing(x: Symbol, op: str, setting: object, shape: Sequence[int]) -> Symbol:
    """A result that PyTorch would keep in x's memory."""
    result = x.tape.record(op, [x], setting, shape)
    x.shares_memory = result.shares_memory = True
    return result


def view(x: Symbol, sources: Sequence[int | None]) -> Symbol:
    """Each dimension is the given one of x, or a new one. Any that is left out has size 1."""
    if list(sources) == list(range(x.ndim)):
        return x
    shape = [1 if dim is None else x.shape[dim] for dim in sources]
    return _sharing(x, "view", tuple(sources), shape)


@defines("reshape", "view")
def _reshape(x: Symbol, *sizes: Sizes) -> Symbol:
    shape, count = _listed(sizes), math.prod(x.shape)
    shape = [count // -math.prod(shape) if size == -1 else size for size in shape]
    if math.prod(shape) != count:
        raise Untraceable(f"it reshapes {tuple(x.shape)} to {shape}")
    if [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
        return _sharing(x, "reshape", None, shape)
    kept = (dim for dim, size in enumerate(x.shape) if size != 1)
    return (
        x if tuple(shape) == x.shape else view(x, [None if n == 1 else next(kept) for n in shape])
    )


@defines("flatten")
def _flatten(x: Symbol, start_dim: int = 0, end_dim: int = -1) -> Symbol:
    start, end = _resolved((start_dim, end_dim), x.ndim)
    return _reshape(x, x.shape[:start], -1, x.shape[end + 1 :])


@defines("unsqueeze")
def _unsqueeze(x: Symbol, dim: int) -> Symbol:
    (dim,) = _resolved(dim, x.ndim + 1)
    return view(x, [*range(dim), None, *range(dim, x.ndim)])


@defines("squeeze")
def _squeeze(x: Symbol, dim: Dims = None) -> Symbol:
    dims = _resolved(dim, x.ndim)
    return view(x, [d for d, size in enumerate(x.shape) if size != 1 or d not in dims])


@defines("movedim", "moveaxis")
def _movedim(x: Symbol, source: Dims, destination: Dims) -> Symbol:
    moved = dict(zip(_resolved(destination, x.ndim), _resolved(source, x.ndim), strict=True))
    others = (dim for dim in range(x.ndim) if dim not in moved.values())
    return view(x, [moved[dim] if dim in moved else next(others) for dim in range(x.ndim)])


@defines("expand", "broadcast_to")
def expand(x: Symbol, *sizes: Sizes) -> Symbol:
    listed = _listed(sizes)
    shape = broadcast(x.shape, [1 if size == -1 else size for size in listed])
    return x if shape == x.shape else _sharing(x, "expand", None, shape)


@defines("narrow")
def narrow(x: Symbol, dim: int, start: int, length: int) -> Symbol:
    (dim,), shape = _resolved(dim, x.ndim), list(x.shape)
    start += shape[dim] if start < 0 else 0
    if not 0 <= start < start + length <= shape[dim]:
        raise Untraceable("it takes an empty part of a tensor")
    if length == shape[dim]:
        return x
    shape[dim] = length
    return _sharing(x, "narrow", Span(dim, start), shape)


@defines("getitem")
def _getitem(x: Symbol, index: Index | tuple[Index, ...]) -> Symbol:
    items = list(index) if isinstance(index, tuple) else [index]
    if not all(type(item) in (int, slice, EllipsisType, type(None)) for item in items):
        raise Untraceable("it indexes with a tensor or a list")
    unnamed = x.ndim - sum(isinstance(item, int | slice) for item in items)
    gap = items.index(...) if ... in items else len(items)
    items[gap : gap + 1] = [slice(None)] * unnamed
    dims, sources = iter(range(x.ndim)), list[int | None]()
    for item in items:
        if isinstance(item, int):
            x = narrow(x, next(dims), item, 1)
        elif isinstance(item, slice):
            sources.append(dim := next(dims))
            start, stop, step = item.indices(x.shape[dim])
            if step != 1:
                raise Untraceable("it slices with a step")
            x = narrow(x, dim, start, stop - start)
        else:
            sources.append(None)
    return view(x, sources)


@defines("split")
def _split(x: Symbol, split_size: Sizes, dim: int = 0) -> tuple[Symbol, ...]:
    total = x.shape[dim]
    if isinstance(split_size, int):
        split_size = [min(split_size, total - start) for start in range(0, total, split_size)]
    if sum(split_size) != total:
        raise Untraceable(f"it splits {total} places into {split_size}")
    ends = zip(accumulate(split_size), split_size, strict=True)
    return tuple(narrow(x, dim, end - size, size) for end, size in ends)


@defines("unbind")
def _unbind(x: Symbol, dim: int = 0) -> tuple[Symbol, ...]:
    if x.shape[dim] > SHORT:
        raise Untraceable(f"it takes {x.shape[dim]} places apart")
    return tuple(_squeeze(part, dim) for part in _split(x, 1, dim))


@defines("cat", "concat", "concatenate")
def _cat(tensors: Sequence[Tensor], dim: int = 0) -> Symbol:
    tape = tape_of(tensors)
    assert tape is not None
    dtype = reduce(torch.promote_types, [x.dtype for x in tensors])
    parts = [as_type(tape.lift(x), dtype) for x in tensors]
    (dim,), shape = _resolved(dim, parts[0].ndim), list(parts[0].shape)
    if len({(x.shape[:dim], x.shape[dim + 1 :]) for x in parts}) > 1:
        raise Untraceable("it joins tensors of different shapes")
    shape[dim] = sum(x.shape[dim] for x in parts)
    return _clone(parts[0]) if len(parts) == 1 else tape.record("cat", parts, dim, shape)


def shifted(x: Symbol, moves: Sequence[Move]) -> Symbol:
    """`moves` have dimensions, counted from 0, for their axes."""
    kept = []
    for dim, by, wraps in sorted(moves):
        size = x.shape[dim]
        if not wraps and abs(by) >= size:
            return _filled_like(x, 0.0)
        if by % size:
            kept.append(Move(dim, by if abs(by) < size else by % size, wraps))
    return x.tape.record("shift", [x], tuple(kept), x.shape) if kept else _clone(x)


@defines("roll")
def _roll(x: Symbol, shifts: Sizes, dims: Sizes) -> Symbol:
    pairs = list(zip(_resolved(dims, x.ndim), _listed([shifts]), strict=True))
    if len(dict(pairs)) < len(pairs):
        raise Untraceable("it rolls twice along one dimension")
    return shifted(x, [Move(dim, -by, wraps=True) for dim, by in pairs])


def _reduced(op: str, x: Symbol, dim: Dims = None, keepdim: bool = False) -> Symbol:
    """A "sum" or "max" is written out along its axes; a "total" or "amax" runs along them."""
    if x.dtype == torch.bool:
        raise Untraceable("it counts in integers")
    dims = _resolved(dim, x.ndim)
    shape = [1 if d in dims else size for d, size in enumerate(x.shape)]
    kept = [size for d, size in enumerate(x.shape) if d not in dims]
    if x.node.op == "reshape" and dims == list(range(1, x.ndim)):
        whole = Symbol(x.tape, x.node.operands[0])
        if whole.ndim > 1 and len(whole) == len(x):  # a sample's total needs no flattening
            return _reshape(_reduced(op, whole, range(1, whole.ndim)), shape if keepdim else kept)
    count = math.prod(x.shape) // math.prod(shape)
    is_whole_sample = math.prod(shape[1:]) == 1 and not x.tape.in_formula
    if count > SHORT or is_whole_sample:
        op = {"sum": "total", "max": "amax"}[op]
    along = tuple(d for d in sorted(dims) if x.shape[d] > 1)
    result = x.tape.record(op, [x], along, shape) if along else _clone(x)
    return result if keepdim else _squeeze(result, dims).clone()


@defines("mean")
def _mean(x: Symbol, dim: Dims = None, keepdim: bool = False) -> Tensor:
    total = _reduced("sum", x, dim, keepdim)
    return total / (x.numel() / total.numel())


@defines("linalg_vector_norm")
def _vector_norm(x: Symbol, ord: float = 2, dim: Dims = None, keepdim: bool = False) -> Tensor:
    if ord in (1, math.inf):
        return _reduced("sum" if ord == 1 else "max", x.abs(), dim, keepdim)  # type: ignore[arg-type]
    if ord != 2:
        raise Untraceable(f"it takes a norm of order {ord}")
    source = Symbol(x.tape, x.node.operands[0]) if x.node.op == "reshape" else x
    squares = _reduced("sum", _reshape(source * source, x.shape), dim, keepdim)
    return torch.where(squares == 0, 0.0, torch.where(squares == 0, 1.0, squares).sqrt())


@defines("norm")
def _norm(
    x: Symbol, p: float | str = "fro", dim: Dims = None, keepdim: bool = False, **unset: None
) -> Tensor:
    if any(unset.values()) or p == "nuc":
        raise Untraceable("it takes a norm with options")
    return _vector_norm(x, 2 if isinstance(p, str) else p, dim, keepdim)


def _extreme(largest: bool, a: Tensor, b: Tensor | None = None) -> Tensor:
    if b is None:
        return a.amax() if largest else a.amin()
    if not isinstance(b, Tensor):
        raise Untraceable("it asks for the index of an extreme; amax and amin give only the value")
    return a.maximum(b) if largest else a.minimum(b)


@defines("clone")
def _clone(x: Symbol, **memory_format: object) -> Symbol:
    return Symbol(x.tape, x.position)


@defines("new_full")
def _filled(
    x: Symbol, size: Sizes, fill_value: float, dtype: torch.dtype | None = None, **_: object
) -> Symbol:
    return _clone(expand(as_type(x.tape.lift(fill_value, x.dtype), dtype or x.dtype), size))


@defines("full_like")
def _filled_like(x: Symbol, fill_value: float, dtype: torch.dtype | None = None) -> Symbol:
    return _filled(x, x.shape, fill_value, dtype)


@defines("broadcast_tensors")
def _broadcast_tensors(*tensors: Tensor) -> tuple[Tensor, ...]:
    shape = broadcast(*(x.shape for x in tensors))
    return tuple(x.expand(shape) for x in tensors)


@defines("sum_to_size")
def summed_to(x: Symbol, shape: Sequence[int], is_short: bool = False) -> Symbol:
    padded = (1,) * (x.ndim - len(shape)) + tuple(shape)
    if dims := tuple(d for d, size in enumerate(padded) if size < x.shape[d]):
        kept = [1 if d in dims else size for d, size in enumerate(x.shape)]
        x = x.tape.record("sum" if is_short else "total", [x], dims, kept)
    return expand(view(x, range(max(x.ndim - len(shape), 0), x.ndim)), shape)


@defines("diff")
def _diff(
    x: Tensor,
    n: int = 1,
    dim: int = -1,
    prepend: Tensor | None = None,
    append: Tensor | None = None,
) -> Tensor:
    x = torch.cat([part for part in (prepend, x, append) if part is not None], dim)
    for _ in range(n):
        x = x.narrow(dim, 1, x.shape[dim] - 1) - x.narrow(dim, 0, x.shape[dim] - 1)
    return x


@defines("pad")
def _pad(
    x: Tensor, pad: Sequence[int], mode: str = "constant", value: float | None = None
) -> Tensor:
    if mode != "constant" or min(pad) < 0:
        raise Untraceable("it pads with anything but a constant")
    for k in range(len(pad) // 2):
        shape, ends = list(x.shape), []
        for size in pad[2 * k : 2 * k + 2]:
            shape[~k] = size
            ends.append([x.new_full(shape, value or 0.0)] if size else [])
        x = torch.cat([*ends[0], x, *ends[1]], ~k)
    return x


def _transpose(x: Symbol, dim0: int, dim1: int) -> Symbol:
    return _movedim(x, (dim0, dim1), (dim1, dim0))


FUNCTIONS |= {
    "sum": partial(_reduced, "sum"),
    "amax": partial(_reduced, "max"),
    "amin": lambda x, *dim, **options: -(-x).amax(*dim, **options),
    "max": partial(_extreme, True),
    "min": partial(_extreme, False),
    "stack": lambda tensors, dim=0: _cat([x.unsqueeze(dim) for x in tensors], dim),
    "select": lambda x, dim, index: _squeeze(narrow(x, dim, index, 1), dim),
    "chunk": lambda x, chunks, dim=0: _split(x, -(-x.shape[dim] // chunks), dim),
    "permute": lambda x, *dims: view(x, _resolved(_listed(dims), x.ndim)),
    "transpose": _transpose,
    "mT": lambda x: _transpose(x, -1, -2),
    "expand_as": lambda x, other: x.expand(other.shape),
    "view_as": lambda x, other: x.reshape(other.shape),
    "reshape_as": lambda x, other: x.reshape(other.shape),
    "detach": lambda x: _sharing(x, "detach", None, x.shape),
    "contiguous": lambda x: x,
    "real": lambda x: x,
    "conj": lambda x: x,
    "zeros_like": lambda x, **options: _filled_like(x, 0.0, **options),
    "ones_like": lambda x, **options: _filled_like(x, 1.0, **options),
    "new_zeros": lambda x, *sizes, **options: _filled(x, _listed(sizes), 0.0, **options),
    "new_ones": lambda x, *sizes, **options: _filled(x, _listed(sizes), 1.0, **options),
}


def regrouped(before: Sequence[int], after: Sequence[int]) -> list[tuple[list[int], list[int]]]:
    """The dimensions of more than one place that a reshape turns into one another, run by run."""
    runs: list[tuple[list[int], list[int]]] = []
    old, new = ([d for d, size in enumerate(shape) if size != 1] for shape in (before, after))
    while old:
        sources, targets = [old.pop(0)], [new.pop(0)]
        while excess := math.prod(before[d] for d in sources) - math.prod(
            after[d] for d in targets
        ):
            (targets if excess > 0 else sources).append((new if excess > 0 else old).pop(0))
        runs.append((sources, targets))
    return runs


def is_eager(node: Node, nodes: Sequence[Node]) -> bool:
    """Whether PyTorch must compute it, as it rearranges more places than can be written out."""
    match node.op:
        case "narrow":
            return nodes[node.operands[0]].shape[node.setting.dim] > SHORT
        case "cat":
            return node.shape[node.setting] > SHORT
        case "reshape":
            runs = regrouped(nodes[node.operands[0]].shape, node.shape)
            changed = (new for old, new in runs if len(old) + len(new) > 2)
            return any(math.prod(node.shape[d] for d in new) > SHORT for new in changed)
    return node.op in ("opaque", "amax")
