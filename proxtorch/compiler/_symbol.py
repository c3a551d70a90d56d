"""Tensors without values, which write what is done to them on a tape."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from proxtorch._runtime.gate import is_ordinary
from proxtorch.compiler._graph import REAL_TYPES, Node, Untraceable

#: What each of PyTorch's functions does to symbols, by its name.
FUNCTIONS: dict[str, Callable[..., Any]] = {}
# Other numbers are arguments of the kernel, so that a new value needs no new kernel.
_LITERALS = {0.0, 0.5, 1.0, 2.0, 4.0, torch.inf}
# Two of these with one shape may lie along different axes, so they are never merged.
_UNIQUE = "expand", "inside", "alias", "opaque"
_ATTRIBUTES = {"device", "requires_grad", "grad_fn", "itemsize", "layout", "is_nested"}
_ATTRIBUTES |= {f"is_{kind}" for kind in ("cpu", "cuda", "meta", "mps", "sparse", "leaf")}
_QUERIES = {"size", "dim", "numel", "len", "is_floating_point", "is_complex", "element_size"}


class OpaqueCall(NamedTuple):
    """A function that PyTorch runs between kernels."""

    function: Callable[..., Tensor]
    #: Its arguments, with `Symbol` for each traced one, so that it does not keep the tape alive.
    template: Sequence[object]
    name: str
    #: Why it was not traced, if it is the user's own code and might have been.
    fault: str | None
    #: Whether it depends on nothing but its arguments, and keeps none of them.
    is_pure: bool

    def arguments(self, tensors: Sequence[Tensor]) -> list[Any]:
        given = iter(tensors)
        return [next(given) if x is Symbol else x for x in self.template]

    def run(self, *tensors: Tensor) -> Tensor:
        return self.function(*self.arguments(tensors))


class Tape:
    def __init__(self, device: torch.device, nodes: Sequence[Node] = ()) -> None:
        self.device, self.nodes = device, list(nodes)
        self.positions = {node: k for k, node in enumerate(nodes)}
        #: The tensors that the function used besides its arguments, by their nodes.
        self.captured: dict[int, Tensor] = {}
        self.calls: list[OpaqueCall] = []
        self.tracks_gradients = torch.is_grad_enabled()
        #: Inside one of the library's formulas, whose numbers never change.
        self.in_formula = False
        #: Inside a user's code, where a function may close over symbols.
        self.in_foreign_code = False
        self.is_finished = False
        self._known: dict[object, int] = {}
        #: They are kept alive, as their identities are keys.
        self._originals: list[Tensor] = []

    def record(
        self,
        op: str,
        operands: Sequence["Symbol"],
        setting: object,
        shape: Sequence[int],
        dtype: torch.dtype | None = None,
    ) -> "Symbol":
        places = tuple([x.position for x in operands])
        node = Node(op, places, setting, tuple(shape), dtype or operands[0].dtype)
        position = None if op in _UNIQUE else self.positions.get(node)
        if position is None:
            position = self.positions[node] = len(self.nodes)
            self.nodes.append(node)
        return Symbol(self, position)

    def input(self, shape: Sequence[int], dtype: torch.dtype) -> "Symbol":
        symbol = self.record("input", (), len(self.nodes), shape, dtype)
        symbol.shares_memory = True
        return symbol

    def lift(self, value: Tensor | float, dtype: torch.dtype | None = None) -> "Symbol":
        """A symbol for a tensor, or for a number of the given type."""
        if isinstance(value, Symbol):
            if value.tape is not self:
                raise Untraceable("it uses a value that it kept from an earlier call")
            return value
        if isinstance(value, Tensor):
            symbol = self._capture(id(value), lambda: self._usable(value))
            self._originals.append(value)
            return (
                symbol if symbol.shape == value.shape else FUNCTIONS["expand"](symbol, value.shape)
            )
        number = float(value)
        if self.in_formula or abs(number) in _LITERALS or number != number or dtype == torch.bool:
            return self.record("literal", (), number.hex(), (), dtype)
        return self._capture(
            (number, dtype), lambda: torch.full((), number, dtype=dtype, device=self.device)
        )

    def _capture(self, key: object, make: Callable[[], Tensor]) -> "Symbol":
        if key not in self._known:
            tensor = make()
            self._known[key] = self.input(tensor.shape, tensor.dtype).position
            self.captured[self._known[key]] = tensor
        symbol = Symbol(self, self._known[key])
        symbol.shares_memory = True
        return symbol

    def _usable(self, x: Tensor) -> Tensor:
        if not is_ordinary(x) or x.device != self.device:
            raise Untraceable(f"it uses a {type(x).__name__} with no memory on {self.device}")
        if x.dtype not in (*REAL_TYPES, torch.bool):
            raise Untraceable(f"it computes with {x.dtype}")
        if x.is_contiguous():
            return x
        # Were a repeated value's copies to get their own gradients, narrowing would lose them.
        for dim, stride in enumerate(() if x.requires_grad else x.stride()):
            x = x if stride else x.narrow(dim, 0, 1)
        return x.contiguous()


class Symbol(Tensor):
    tape: Tape
    position: int
    #: Whether another tensor would see a change made in place.
    shares_memory = False
    #: This tells `proxtorch._runtime.context`, which cannot import the class.
    _is_symbol = True

    def __new__(cls, tape: Tape, position: int) -> Self:
        node = tape.nodes[position]
        self = Tensor._make_wrapper_subclass(cls, node.shape, dtype=node.dtype, device=tape.device)
        self.tape, self.position = tape, position
        return self

    def __init__(self, tape: Tape, position: int) -> None:
        pass

    @property
    def node(self) -> Node:
        return self.tape.nodes[self.position]

    # These three are asked so often that the way through `__torch_function__` would be felt.
    shape = property(lambda self: torch.Size(self.node.shape))
    ndim = property(lambda self: len(self.node.shape))
    dtype = property(lambda self: self.node.dtype)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Symbol({self.node.op}, {self.node.shape})"

    @classmethod
    def __torch_dispatch__(cls, function: Any, *_: object, **__: object) -> None:  # type: ignore[override]
        raise Untraceable(f"it calls {function}")

    @classmethod
    def __torch_function__(
        cls, function: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        if name == "__get__":
            name = function.__self__.__name__
        elif name.startswith("__"):
            name = name[2:-2]
        if name in _ATTRIBUTES or name in _QUERIES:
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **kwargs)
        tape = tape_of(*args, *kwargs.values())
        if tape is None or tape.is_finished:
            raise Untraceable("it uses a value that it kept from an earlier call")
        if tape.tracks_gradients and not torch.is_grad_enabled():
            raise Untraceable("it switches gradients off, or has a backward pass of its own")
        if name in FUNCTIONS:
            return FUNCTIONS[name](*args, **kwargs)
        changes = name[:-1] if name.endswith("_") else name[1:] if name.startswith("i") else None
        if changes in FUNCTIONS and isinstance(args[0], Symbol) and not args[0].shares_memory:
            result = FUNCTIONS[changes](*args, **kwargs).to(args[0].dtype)
            if result.shape == args[0].shape:
                args[0].position = result.position
                return args[0]
        raise Untraceable(f"it calls {name}")


def tape_of(*values: object) -> Tape | None:
    """The tape of the first symbol among these values, or in a list among them."""
    for value in values:
        if type(value) is Symbol:
            return value.tape
        if isinstance(value, tuple | list) and (tape := tape_of(*value)):
            return tape
    return None


def defines(*names: str) -> Callable[[Callable[..., Any]], Any]:
    """Register a function as what PyTorch's functions of these names do to symbols."""

    def register(function: Callable[..., Any]) -> Any:
        FUNCTIONS.update(dict.fromkeys(names, function))
        return function

    return register
