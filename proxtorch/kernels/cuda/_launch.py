"""Launching hand-written kernels, and repeating a step's launches without planning them again."""

import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

from torch import Tensor
from triton import JITFunction

from proxtorch._runtime.gate import address, refuse_traced_launch
from proxtorch.compiler._trial import Trial, is_trusted, on_device
from proxtorch.compiler.triton._launch import Binary, binary_of

Argument = Tensor | int | float
# All that a thread may have. Unless told so, ptxas spills to fit more programs on a multiprocessor.
_REGISTERS = 255


class _Number(float):
    """One that a `Replay` was given, so that its place among a kernel's arguments is found."""

    source: int


class _Launch(NamedTuple):
    start: Callable[..., None]
    arguments: Sequence[Argument]


class _Log(threading.local):
    #: The launches of the function that is being recorded, and None for each plain path.
    launches: list[_Launch | None] | None = None


_log = _Log()


def trusts(name: str, variant: Hashable, like: Tensor, trial: Trial) -> bool:
    """Whether a kernel has passed its trial. If not, the caller takes its plain path."""
    launches, _log.launches = _log.launches, None
    try:
        has_passed = is_trusted(name, variant, like, trial)
    finally:
        _log.launches = launches
    if launches is not None and not has_passed:
        launches.append(None)
    return has_passed


def launch(kernel: JITFunction, programs: int, *arguments: Argument, warps: int = 4) -> None:
    """Triton itself would take the tensors' addresses unchecked."""
    refuse_traced_launch()
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    device = tensors[0].device
    for x in tensors:
        address(x)
        if x.device != device:
            raise ValueError(f"a kernel was given tensors on both {device} and {x.device}")
    plain = [float(x) if type(x) is _Number else x for x in arguments]
    known, key = _binaries(kernel), (device, warps, *(x.dtype for x in tensors))
    with on_device(device):
        if key not in known:
            known[key] = binary_of(kernel, plain, num_warps=warps, maxnreg=_REGISTERS)
        start = known[key][programs, 1, 1]
        start(*plain)
    if _log.launches is not None:
        _log.launches.append(_Launch(start, arguments))


@lru_cache(maxsize=1024)
def _binaries(kernel: JITFunction) -> dict[Hashable, Binary]:
    """No kernel is specialised on a number or an address, so only types tell its binaries apart."""
    return {}


class _Recording:
    """Launches whose arguments are `values`: what is given, views into that, and constants."""

    def __init__(self, launches: Sequence[_Launch], given: Sequence[Tensor | float]) -> None:
        tensors = {_memory(x): k for k, x in enumerate(given) if isinstance(x, Tensor)}
        #: Each view's position among the given tensors, and how far into that one it starts.
        self._views: list[tuple[int, int]] = []
        self._constants: list[Tensor] = []
        self._launches: list[tuple[Callable[..., None], list[Argument | None], list[_Gap]]] = []
        for start, arguments in launches:
            gaps = []
            for place, x in enumerate(arguments):
                if isinstance(x, _Number):
                    gaps.append(_Gap(place, x.source))
                elif isinstance(x, Tensor) and _memory(x) in tensors:
                    gaps.append(_Gap(place, self._source(x, tensors[_memory(x)], given)))
                elif isinstance(x, Tensor):
                    self._constants.append(x)
            kept: list[Argument | None] = list(arguments)
            for gap in gaps:
                kept[gap.place] = None
            self._launches.append((start, kept, gaps))
        self._addresses = list(map(Tensor.data_ptr, self._constants))

    def _source(self, x: Tensor, k: int, given: Sequence[Tensor | float]) -> int:
        whole = given[k]
        assert isinstance(whole, Tensor)
        view = k, int(x.storage_offset() - whole.storage_offset())
        if view[1] == 0:
            return k
        if view not in self._views:
            self._views.append(view)
        return len(given) + self._views.index(view)

    def is_stale(self) -> bool:
        """A sharded weight is freed after the forward pass, and comes back at another address."""
        return list(map(Tensor.data_ptr, self._constants)) != self._addresses

    def run(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> None:
        values: list[Argument] = [*tensors, *numbers]
        for k, offset in self._views:  # a kernel takes nothing of a tensor but its address
            values.append(tensors[k].as_strided((), (), tensors[k].storage_offset() + offset))
        with on_device(tensors[0].device):
            for start, kept, gaps in self._launches:
                arguments = kept.copy()
                for place, source in gaps:
                    arguments[place] = values[source]
                start(*arguments)


class _Gap(NamedTuple):
    #: A position among a kernel's arguments, and that of the value which fills it.
    place: int
    source: int


class _Checked(NamedTuple):
    tensor: weakref.ref[Tensor]
    address: int
    #: All that a plan depends on, or None if the tensor is not contiguous.
    form: Hashable


class Replay:
    """Runs a function once, and from then on only its launches, on other tensors and numbers.

    The function may do nothing but take views and launch kernels. It must pass its numbers on as
    they are, and whatever else it uses must stay the same.
    """

    def __init__(self) -> None:
        self._recordings: dict[Hashable, _Recording] = {}
        self._checked: dict[int, _Checked] = {}

    def run(
        self, function: Callable[..., None], tensors: Sequence[Tensor], *numbers: float
    ) -> None:
        """The same as `function(tensors, *numbers)`."""
        forms = tuple(map(self._form, tensors))
        recording = self._recordings.get(forms)
        if recording is not None and not recording.is_stale():
            refuse_traced_launch()
            return recording.run(tensors, numbers)
        if None in forms:  # what is a view of a contiguous tensor might be a copy of this one
            return function(tensors, *numbers)
        twins, marked = list(map(_twin, tensors)), list(map(_Number, numbers))
        for source, number in enumerate(marked, len(twins)):
            number.source = source
        launches = _log.launches = []
        try:
            function(twins, *marked)
        finally:
            _log.launches = None
        if all(launches):
            self._recordings[forms] = _Recording([*filter(None, launches)], [*twins, *marked])

    def _form(self, x: Tensor) -> Hashable:
        """The driver passes the same few buffers again and again, and each is checked once."""
        known = self._checked.get(id(x))
        if known is None or known.tensor() is not x or known.address != x.data_ptr():
            place = address(x)
            form = (x.shape, x.dtype, x.device) if x.is_contiguous() else None
            known = self._checked[id(x)] = _Checked(weakref.ref(x), place, form)
        return known.form


def _twin(x: Tensor) -> Tensor:
    """x in a storage object of its own, by which its views are known even if tensors overlap."""
    return x.new_empty(0).set_(x.untyped_storage()[:], x.storage_offset(), x.shape, x.stride())


def _memory(x: Tensor) -> int:
    return x.untyped_storage()._cdata
