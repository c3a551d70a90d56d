"""`--volume`: a stack's slices as volumes, and the size of their voxels."""

import math
from itertools import product
from typing import TYPE_CHECKING

from proxtorch.cli._pictures import Picture

if TYPE_CHECKING:
    from torch import Tensor

Spacing = tuple[float, float, float]


def parse_spacing(text: str) -> Spacing:
    try:
        depth, height, width = map(float, text.split(","))
    except ValueError:
        depth = height = width = math.nan
    if not all(0 < side < math.inf for side in (depth, height, width)):
        raise ValueError(
            f"--spacing must be three positive numbers Z,Y,X, such as 2.5,1,1; got {text!r}"
        )
    return depth, height, width


def spacing_of(picture: Picture, given: Spacing | None) -> Spacing:
    """In units of the shortest side, so that a weight means the same whatever the file's unit."""
    voxel = picture.raster.voxel
    depth, height, width = sides = given or (voxel.sides if voxel else (1.0, 1.0, 1.0))
    if given is None and voxel is not None:
        print(f"voxel size: {depth:.4g} × {height:.4g} × {width:.4g} {voxel.unit}")
    elif given is None:
        print("the file states no voxel size, so voxels count as cubes; --spacing gives another")
    return depth / min(sides), height / min(sides), width / min(sides)


def weight_factor(spacing: Spacing) -> float:
    """What a weight for images is multiplied by, as more neighbours pull on each voxel."""
    return math.sqrt(2 / sum(side**-2 for side in spacing))


def volumes_of(stack: "Tensor", picture: Picture) -> list["Tensor"]:
    """(1, C, D, H, W) views of the picture's (N, C, H, W) stack: one for each time and channel."""
    sizes, axes = picture.raster.pixels.shape[:-3], picture.raster.axes
    deep = [k for k, size in enumerate(sizes) if size > 1]
    if not deep:
        raise ValueError(f"--volume needs a stack, but {picture.path} holds one image")
    # Writers that name no axes get C from ImageJ, so a lone axis is the depth whatever its name.
    depth = min(deep, key=lambda k: ("Z?TC".index(axes[k] if axes else "?"), -k))
    volumes = stack.unflatten(0, sizes).movedim(depth, -3)
    return [volumes[index][None] for index in product(*map(range, volumes.shape[:-4]))]
