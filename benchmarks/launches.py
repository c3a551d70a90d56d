"""The host's time for a step on CUDA's path, with each launch of a Triton kernel stubbed.

It runs on the CPU, on tensors so small that PyTorch's own kernels take only their overhead.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from unittest import mock

import torch
from _eager import with_backward
from _options import DEVICE, run_parts
from _tables import publish
from _timing import median_seconds
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from proxtorch import NLTV, ContinuousDisparity, MultiLabel, MumfordShah, TotalVariation, kernels
from proxtorch import linops as L
from proxtorch import solvers as S
from proxtorch import terms as T
from proxtorch.compiler import _kernel

#: A step's cost is the difference between two runs, which leaves out what is done once a call.
FEW, MANY = 20, 100
#: From z, a weight and the number of steps to the solution.
Solve = Callable[[Tensor, Tensor, int], Tensor]


class Launches(TorchDispatchMode):
    """It counts the stub's launches, and while it is entered PyTorch's own too."""

    count = 0

    def stub(self, *arguments: object) -> None:
        self.count += 1

    def __torch_dispatch__(
        self,
        function: torch._ops.OpOverload,
        types: object,
        args: tuple = (),
        kwargs: dict | None = None,
    ) -> object:
        is_free = function.is_view or any(
            word in function.name() for word in ("empty", "set_", "view")
        )
        self.count += not is_free
        return function(*args, **kwargs or {})


@contextmanager
def stubbed() -> Iterator[Launches]:
    launches = Launches()
    with (
        mock.patch.dict(kernels._FOLDERS, cpu="cuda"),
        mock.patch.dict(_kernel.FOLDERS, cpu="triton"),
        mock.patch("proxtorch.compiler._trial._fault", return_value=None),
        mock.patch("triton.JITFunction.warmup", return_value=defaultdict(lambda: launches.stub)),
        # No kernel fills its results, and on a GPU no step looks at a value.
        mock.patch("proxtorch._checks.arguments.is_readable", return_value=False),
    ):
        yield launches


def model(kind: Callable[..., torch.nn.Module], **options: object) -> Solve:
    return lambda z, lam, steps: kind(0.1, iterations=steps, **options)(z, lam=lam)


def on_graph(penalty: str) -> Solve:
    graph = L.NonlocalGraph(torch.randint(64, (1, 4, 8, 8)), torch.rand(1, 4, 8, 8))
    return lambda z, lam, steps: NLTV(0.1, penalty, iterations=steps)(z, lam=lam, graph=graph)


def stated(z: Tensor, lam: Tensor, steps: int) -> Tensor:
    objective = T.SquaredError(T.INPUT) + T.GroupL2(lam, dim=2) @ L.Hessian() + T.Box(0, 1)
    return S.CondatVu(objective, iterations=steps)(z)


@mock.patch("proxtorch.models.stereo._continuous.layer._STEPS", 1)
def stereo(z: Tensor, lam: Tensor, steps: int) -> Tensor:
    layer = ContinuousDisparity(2, iterations=steps, linearisations=1)
    return layer(z, z.flip(-1), start=lam + torch.zeros_like(z[:, :1]))


def host_time() -> None:
    solves = {
        "`TotalVariation`": model(TotalVariation),
        "`MumfordShah`": model(MumfordShah, beta=1.0),
        "`NLTV`, l2": on_graph("l2"),
        "`NLTV`, kl": on_graph("kl"),
        "`MultiLabel`, Potts": model(MultiLabel, penalty="potts"),
        "`MultiLabel`, linear": model(MultiLabel, penalty="linear"),
        "`ContinuousDisparity`": stereo,
        "`CondatVu`: Hessian norm, box": stated,
    }
    given, rows = (0.1 + torch.rand(1, 3, 8, 8), torch.tensor(0.1)), []
    with stubbed() as launches:

        def counted(run: Callable[[], object]) -> int:
            launches.count = 0
            with launches:
                run()
            return launches.count

        for name, solve in solves.items():
            rows.append([name])
            for call in (lambda f, *x: f(*x), with_backward):
                runs = {str(n): partial(call, partial(solve, steps=n), *given) for n in (FEW, MANY)}
                short, long = median_seconds(runs, 7, time.thread_time).values()
                few, many = map(counted, runs.values())
                each = 1e6 * (long - short) / (many - few)
                rows[-1] += [f"{(many - few) / (MANY - FEW):.1f}", f"{each:.1f}"]
    header = ["a step of", "launches, forward", "µs each", "launches, both passes", "µs each"]
    publish("launches", header, rows)


if __name__ == "__main__":
    run_parts(*[host_time] * (DEVICE.type == "cpu" and find_spec("triton") is not None))
