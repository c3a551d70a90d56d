"""Calls as single `torch.library` operators under `torch.compile`, and in float32 under autocast.

The compiler then sees one node, however many steps it takes, and the fused kernels and custom
gradients run inside it as they do eagerly. The node names the call by a digest of its structure,
and by a number that tells apart the calls whose classes or functions only share their names.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from proxtorch._library.structure import (
    Structure,
    code_in,
    has_setting,
    is_complete,
    put_together,
    take_apart,
)
from proxtorch._library.tapes import Tape, blank_ticket, can_keep, keep, redeem
from proxtorch._runtime.backend import backend, current_backend
from proxtorch._runtime.context import shapes_only, wants_shapes_only
from proxtorch._tensors.autodiff import Context

P = ParamSpec("P")
T = TypeVar("T")

#: Each `Operator` by its name, as Dynamo cannot pass on the class.
OPERATORS: dict[str, Any] = {}
_NEEDED_KEYS = "AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor"


def one_operation(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of tensors, modules and constants."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_dynamo_compiling():
            return compiled(function, args, kwargs)
        if torch.compiler.is_exporting() and (result := _exported(function, args, kwargs)):
            return result[0]
        named = {name: _written_out(x) for name, x in kwargs.items()}
        return in_full_precision(function, tuple(map(_written_out, args)), named)

    # Dynamo limits the compilations of each code object.
    call.__code__ = call.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return call


def _written_out(x: object) -> object:
    """What is computed from lazy zeros is lazy too, and cannot be updated in place."""
    return x.clone() if type(x) is Tensor and x._is_zerotensor() else x


def in_full_precision(function: Callable[..., T], args: Any, kwargs: Any) -> T:
    if not torch._C._is_any_autocast_enabled():
        return function(*args, **kwargs)
    with torch._C._DisableAutocast():
        return function(*args, **kwargs)


def compiled(function: Any, args: Any, kwargs: Any) -> Any:
    """While Dynamo traces. `function` may name an `Operator`, which needs no tape."""
    tensors: list[Tensor] = []
    is_watched = kwargs.get("history") or kwargs.get("callback") is not None
    arguments = ("unknown",) if is_watched else take_apart((args, kwargs), tensors)
    is_recorded = torch.is_grad_enabled() and not isinstance(function, str)
    tracked = tuple(is_recorded and x.requires_grad for x in tensors)
    key = _register(function, arguments, tracked)
    if key is None:
        return torch.compiler.disable(in_full_precision)(function, args, kwargs)
    outputs = _operator("call", _looks(key))(key, tensors)
    return put_together(_result_of(key), outputs)


def _exported(function: Callable[..., T], args: Any, kwargs: Any) -> tuple[T] | None:
    """The result of one node that describes the whole call, or None to record plain PyTorch."""
    from proxtorch._library.export import can_export, export_call
    from proxtorch._weights.description import Undescribable

    is_plain = current_backend() == "torch" or torch.onnx.is_in_onnx_export()
    if is_plain or wants_shapes_only() or not can_export(function.__name__):
        return None
    try:
        text, tensors = export_call(function.__name__, args, kwargs)
    except Undescribable:
        return None
    outputs = _operator("call", _looks(text))(text, tensors)
    return (put_together(_known(text).result, outputs),)


@dataclass
class _Call:
    function: Any
    arguments: Structure
    #: Which tensors need gradients. If any does, the last output is the ticket for a tape.
    tracked: tuple[bool, ...] = ()
    result: Structure = ()
    #: That of the last forward pass, as autograd runs CUDA's backward passes in another thread.
    backend: str = "auto"
    #: The outputs' shapes, types and devices, for those of the inputs.
    outputs: dict[Any, Any] = field(default_factory=dict)

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        outputs: list[Tensor] = []
        function = self.function.forward if self.is_operator else self.function
        result = in_full_precision(function, *put_together(self.arguments, tensors))
        self.result = take_apart(result, outputs)
        return outputs

    def record(self, tensors: Sequence[Tensor], needed: Sequence[bool]) -> Tape:
        with _with_autograd(), torch.enable_grad():
            leaves = [x.detach().requires_grad_(n) for x, n in zip(tensors, needed, strict=True)]
            return Tape(leaves, self.run(leaves))

    @property
    def is_operator(self) -> bool:
        return isinstance(self.function, type)

    def pull_back(
        self, tensors: list[Tensor], outputs: list[Tensor], grads: list[Tensor], needed: list[bool]
    ) -> Sequence[Tensor | None]:
        if self.is_operator:
            inputs = put_together(self.arguments, tensors)[0]
            context = _Context(needs_input_grad=needed + [False] * (len(inputs) - len(needed)))
            self.function.setup_context(context, inputs, tuple(outputs))
            with torch.no_grad():
                gradients = self.function.backward(context, *grads)
            return [gradients[k] for k, wanted in enumerate(needed) if wanted]
        is_kept = tuple(needed) == self.tracked
        tape = (redeem(outputs[-1]) if is_kept else None) or self.record(tensors, needed)
        with _with_autograd():
            floating = filter(_has_gradient, tape.outputs)
            pairs = [(y, grad) for y, grad in zip(floating, grads, strict=True) if y.requires_grad]
            wanted = [x for x in tape.leaves if x.requires_grad]
            if not pairs:
                return [None] * len(wanted)
            ends, cotangents = zip(*pairs, strict=True)
            return torch.autograd.grad(ends, wanted, cotangents, allow_unused=True)


class _Context(SimpleNamespace):
    def save_for_backward(self, *tensors: Tensor) -> None:
        self.saved_tensors = tensors

    def mark_non_differentiable(self, *tensors: Tensor) -> None:
        pass


_calls: dict[str, _Call] = {}
#: For each digest, a number for each set of code by its ids. `_calls` keeps that code alive.
_namesakes: dict[str, dict[tuple[int, ...], int]] = {}


def _register(function: Any, arguments: Structure, tracked: tuple[bool, ...]) -> str | None:
    if not is_complete(arguments):
        return None
    name = getattr(function, "__qualname__", function)
    function = OPERATORS.get(function, function)
    digest = f"{name} {hashlib.sha256(repr((arguments, tracked)).encode()).hexdigest()[:16]}"
    # The ids stay out of the key, or no other process could reuse the compiler's cache.
    numbers = _namesakes.setdefault(digest, {})
    number = numbers.setdefault(tuple(map(id, [function, *code_in(arguments)])), len(numbers))
    key = f"{digest} {number}"
    _calls[key] = _Call(function, arguments, tracked)
    return key


def _known(key: str) -> _Call:
    """A key in JSON comes from an exported program, and says all there is to know of its call."""
    if key not in _calls and key.startswith("{"):
        from proxtorch._library.export import run_exported, tensor_count

        places = [torch.empty(0, device="meta")] * tensor_count(key)
        _calls[key] = _Call(run_exported, take_apart(((key, *places), {}), []))
    if key not in _calls:
        raise RuntimeError(
            "this graph was compiled in another process, or exported with strict=True; export it "
            "with the defaults of torch.export"
        )
    return _calls[key]


def _result_of(key: str) -> Structure:
    return _calls[key].result


def _looks(key: str) -> bool:
    """Whether the call has a run to a tolerance, which reads its residual on the host."""
    return '"iterations": null' in key or has_setting(_known(key).arguments, "iterations", None)


def _operator(name: str, looks: bool) -> Any:
    return getattr(torch.ops.proxtorch, name + "_looking" * looks)


# This is `torch.compiler.assume_constant_result`, which takes over a second to import.
for _function in (_register, _result_of, _looks):
    vars(_function)["_dynamo_marked_constant"] = True


def _with_autograd() -> Any:
    """The dispatcher switches autograd off inside an operator, and may ignore lazy conjugates."""
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for name in _NEEDED_KEYS:
        excluded = excluded.remove(getattr(torch._C.DispatchKey, name))
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


def _has_gradient(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()


def _fresh(outputs: Sequence[Tensor], given: Sequence[Tensor]) -> list[Tensor]:
    """Contiguous and in memory of their own, as an operator's results must be."""
    taken, results = {x.untyped_storage().data_ptr() for x in given}, []
    for x in outputs:
        is_own = x.untyped_storage().data_ptr() not in taken and x.is_contiguous()
        is_own = is_own and not x.storage_offset()
        results.append((x if is_own else x.clone(memory_format=torch.contiguous_format)).detach())
        taken.add(x.untyped_storage().data_ptr())
    return results


def _call(key: str, tensors: list[Tensor]) -> list[Tensor]:
    call = _known(key)
    call.backend = current_backend()
    tickets = [blank_ticket(tensors[0].device)] if any(call.tracked) else []
    if tickets and can_keep(tickets[0].device):
        # On copies, and giving copies, as the compiler may overwrite what it thinks is dead.
        tape = call.record([x.detach().clone() for x in tensors], call.tracked)
        keep(tape, tickets[0])
        return _fresh([y.detach() for y in tape.outputs], tape.outputs) + tickets
    with _with_autograd(), torch.no_grad():  # a smooth term's gradient is autograd's
        return _fresh(call.run([x.detach() for x in tensors]), tensors) + tickets


def _call_shapes(key: str, tensors: list[Tensor]) -> list[Tensor]:
    """The compiler asks several times, and a run on fake tensors can take seconds."""
    call, inputs = _known(key), tuple((x.shape, x.dtype, x.device) for x in tensors)
    is_static = all(type(size) is int for x in tensors for size in x.shape)
    outputs = call.outputs.get(inputs) if is_static else None
    if outputs is None:
        with _with_autograd(), torch.no_grad(), shapes_only():
            results = call.run([x.detach() for x in tensors])
        results += [blank_ticket(tensors[0].device)] if any(call.tracked) else []
        outputs = [(x.shape, x.dtype, x.device) for x in results]
        if is_static:
            call.outputs[inputs] = outputs
    return [torch.empty(shape, dtype=dtype, device=device) for shape, dtype, device in outputs]


def _pull_back(
    key: str, tensors: list[Tensor], outputs: list[Tensor], grads: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    wanted = [x for x, is_needed in zip(tensors, needed, strict=True) if is_needed]
    with backend(_known(key).backend):
        pairs = zip(_calls[key].pull_back(tensors, outputs, grads, needed), wanted, strict=True)
    gradients = [torch.zeros_like(x) if grad is None else grad.to(x.dtype) for grad, x in pairs]
    return _fresh(gradients, [*tensors, *outputs, *grads])


def _pull_back_shapes(
    key: str, tensors: list[Tensor], outputs: list[Tensor], grads: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, is_needed in zip(tensors, needed, strict=True) if is_needed]


def _setup_context(ctx: Context, inputs: tuple[str, list[Tensor]], output: list[Tensor]) -> None:
    ctx.key, tensors = inputs
    ctx.needed, ctx.floating = [x.requires_grad for x in tensors], [*map(_has_gradient, output)]
    call = _calls[ctx.key]
    tickets = output[-1:] if any(call.tracked) else []
    ctx.save_for_backward(*tensors, *(output if call.is_operator else tickets))


def _backward(ctx: Context, grads: list[Tensor]) -> tuple[None, list[Tensor | None]]:
    saved, count = list(ctx.saved_tensors), len(ctx.needed)
    grads = [grad for grad, is_floating in zip(grads, ctx.floating, strict=True) if is_floating]
    pull_back = _operator("pull_back", _looks(ctx.key))
    found = iter(pull_back(ctx.key, saved[:count], saved[count:], grads, ctx.needed))
    return None, [next(found) if is_needed else None for is_needed in ctx.needed]


_library = torch.library.Library("proxtorch", "DEF")
for _suffix, _tags in (("", ()), ("_looking", (torch.Tag.cudagraph_unsafe,))):
    for _name, _real, _fake in (
        (f"call{_suffix}", _call, _call_shapes),
        (f"pull_back{_suffix}", _pull_back, _pull_back_shapes),
    ):
        _library.define(_name + torch.library.infer_schema(_real, mutates_args=()), tags=_tags)
        _library.impl(_name, _real, "CompositeExplicitAutograd")
        torch.library.register_fake(f"proxtorch::{_name}", _fake, lib=_library)
    torch.library.register_autograd(
        f"proxtorch::call{_suffix}", _backward, setup_context=_setup_context, lib=_library
    )
