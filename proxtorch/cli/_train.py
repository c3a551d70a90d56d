"""`proxtorch train`."""

import math
import warnings
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from proxtorch.cli._device import Device, choose_device, launched_as
from proxtorch.cli._models import (
    WeightsOutput,
    check_option,
    check_weights_input,
    check_weights_output,
    refuse,
)
from proxtorch.cli._pairs import TruthScale
from proxtorch.cli._progress import progress_bar

if TYPE_CHECKING:
    from torch import nn

    from unrolled._training.tasks import Task

_MODELS = (
    "denoiser-gray",
    "denoiser-color",
    "stereo",
    "contours",
    "prior-gray",
    "prior-color",
    "nltv-gray",
)
_BY_MODEL = "by model"
_FINE_TUNING_RATE = 0.05


def train(
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA...", help="Images, stereo scenes, or folders of them."),
    ],
    output: WeightsOutput,
    model: Annotated[str, typer.Option(help=", ".join(_MODELS) + ".")] = _MODELS[0],
    validation: Annotated[
        list[Path] | None, typer.Option(help="Score on this.", show_default="other crops of DATA")
    ] = None,
    start: Annotated[
        str | None, typer.Option("--weights", help="Fine-tune this file, or a shipped model.")
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, show_default=_BY_MODEL)] = None,
    batch: Annotated[
        int | None, typer.Option(min=1, help="Over all processes.", show_default=_BY_MODEL)
    ] = None,
    crop: Annotated[
        int | None, typer.Option(min=8, help="A crop's height.", show_default=_BY_MODEL)
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="The highest learning rate.", show_default=_BY_MODEL)
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1)] = 0,
    checkpoint_every: Annotated[int, typer.Option(min=1, help="In steps.")] = 200,
    truth_scale: TruthScale = None,
    device: Device = None,
) -> None:
    """Train a learned model. Run the same command again to resume it."""
    check_option("--model", model, _MODELS)
    if model != "stereo":
        refuse("needs --model stereo", truth_scale=truth_scale)
    if rate is not None and not 0 < rate < math.inf:
        raise ValueError(f"--rate must be positive, got {rate}")
    paths = [*data, *(validation or [])]
    check_weights_output(output, [*paths, Path(start) if start else None])
    check_weights_input(start)
    _check_examples(paths, model)
    rank, ranks, local_rank = launched_as()
    place = choose_device(device, local_rank if ranks > 1 else None)
    import torch

    from unrolled._training import loop
    from unrolled._training.checkpoint import fingerprint

    torch.manual_seed(seed)
    task, network = _task_and_start(model, start, truth_scale, loop.checkpoint_path(output))
    rate = rate or task.rate * (_FINE_TUNING_RATE if start else 1)
    origin = fingerprint(network.parameters()) if start else None
    sizes = steps or task.steps, batch or task.batch, crop or task.crop
    settings = loop.Settings(*sizes, rate, seed, origin)
    network = network.to(place)  # it starts on the CPU, so a seed means the same on any device
    reports = loop.train(
        task, network, data, validation or [], settings, output, checkpoint_every, rank, ranks
    )
    done, is_leader = next(reports).steps, rank == 0
    if done and is_leader:
        print(f"resuming from step {done}")
    with progress_bar("training", is_shown=is_leader) as show:
        for report in reports:
            show(report.steps / settings.steps)
            if report.score is not None:
                print(f"step {report.steps}: {task.measure} {report.score:.3f}", flush=True)
    if is_leader:
        print(f"wrote {output}")


def _check_examples(paths: list[Path], model: str) -> None:
    """So that a bad file is refused before torch loads. Training gives the warnings."""
    from proxtorch.io._decoding import decode_one
    from proxtorch.io._examples import CONTOURED, IMAGES, SCENES

    layout = {"stereo": SCENES, "contours": CONTOURED}.get(model, IMAGES)
    with warnings.catch_warnings(action="ignore"):
        for example in chain(*layout.gather(paths)):
            for file in filter(Path.is_file, layout.files(example)):  # a pipe can be read only once
                decode_one(file)


def _task_and_start(
    model: str, source: str | None, truth_scale: float | None, checkpoint: Path
) -> tuple["Task", "nn.Module"]:
    """A checkpoint of format 1 goes on with the design and the recipe that it began with."""
    from unrolled import load
    from unrolled._training import priors, shallow_stereo, stereo, tasks
    from unrolled._training.checkpoint import has_tensor

    by_name: dict[str, Task] = {
        "denoiser-gray": tasks.Denoising(1),
        "denoiser-color": tasks.Denoising(3),
        "stereo": stereo.DeepMatching(truth_scale),
        "contours": tasks.DeepContours(),
        "prior-gray": priors.GreyPrior(),
        "prior-color": priors.ColourPrior(),
        "nltv-gray": priors.NonlocalGraphs(),
    }
    task = by_name[model]
    marks = "transform.turn", "network.8.weight", "cost.balance"
    is_old = any(has_tensor(checkpoint, name) for name in marks)
    if is_old and source in ("denoiser-gray", "denoiser-color", "stereo"):
        source = f"{source}-v1"
    start = None if source is None else load(source)
    if is_old or getattr(start, "levels", None) == 1:
        shallow: dict[str, Task] = {
            "contours": tasks.Contours(),
            "stereo": shallow_stereo.Matching(truth_scale),
        }
        task = shallow.get(model, task)
    new = task.new_model()
    if start is None:
        return task, new
    if type(start) is not type(new) or vars(start).get("channels") != vars(new).get("channels"):
        raise ValueError(f"--weights {source} is not a {model} model")
    return task, start
