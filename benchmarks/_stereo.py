"""The Middlebury scenes, and OpenCV's SGBM as the baseline."""

from typing import NamedTuple

import cv2
import torch
from _images import folder
from _options import DEVICE
from torch import Tensor

from proxtorch.io import read_disparity, read_image
from proxtorch.models.stereo import visibility
from proxtorch.models.stereo._repair import fill_from_background

# Each scene's stored scale and largest disparity.
EVALUATION = {
    "teddy": (4, 59),
    "cones": (4, 59),
    "venus": (8, 23),
    "sawtooth": (8, 23),
    "bull": (8, 23),
    "tsukuba": (16, 15),
    "motorcycle": (1, 63),
    "piano": (1, 63),
}
#: Those of Middlebury's third version at quarter size, which have sub-pixel truth; and KITTI's.
THIRD_VERSION = {"motorcycle": (1, 63), "piano": (1, 63), "shelves": (1, 59), "jadeplant": (1, 159)}
ROAD = {"kitti": (256, 127)}
TRAINING = dict.fromkeys(("art", "dolls", "aloe", "baby1", "cloth1", "wood1"), (3, 79))
TRAINING |= dict.fromkeys(("laundry", "monopoly", "flowerpots", "lampshade1", "bowling2"), (3, 79))
TRAINING |= dict.fromkeys(("midd1", "baby3"), (3, 79))
TRAINING |= {"artl": (1, 63), "playtable": (1, 72)}


class Scene(NamedTuple):
    left: Tensor
    right: Tensor
    truth: Tensor
    max_disparity: int


def view(name: str, stem: str) -> Tensor:
    return read_image(folder(f"stereo/{name}") / f"{stem}.png")[None].to(DEVICE)


def scene(name: str, right: str = "right") -> Scene:
    scale, largest = (EVALUATION | THIRD_VERSION | ROAD | TRAINING)[name]
    (path,) = folder(f"stereo/{name}").glob("disp_left.*")
    truth = read_disparity(path, scale)[None].to(DEVICE)
    return Scene(view(name, "left"), view(name, right), truth, largest)


def with_grain(clean: Scene, levels: float) -> Scene:
    """With white noise of this deviation in 8-bit levels, which differs between the views."""
    pair = torch.cat([clean.left, clean.right])
    noise = torch.randn(pair.shape, generator=torch.Generator().manual_seed(0)).to(pair)
    left, right = ((255 * pair + levels * noise).round() / 255).clamp(0, 1).split(1)
    return clean._replace(left=left, right=right)


def seen_truth(name: str) -> Tensor:
    """NaN at occlusions: by the scene's own mask, or else by what the true disparity hides."""
    truth, has_mask = scene(name).truth, (folder(f"stereo/{name}") / "nonocc.png").exists()
    seen = view(name, "nonocc")[:, :1] == 1 if has_mask else visibility(truth.nan_to_num())
    return truth.where(seen, torch.nan)


def sgbm(left: Tensor, right: Tensor, max_disparity: int) -> Tensor:
    """Eight paths, with the left border padded and holes filled from the background."""
    count = -((max_disparity + 1) // -16) * 16
    pixels = ((255 * x[0]).round().byte().permute(1, 2, 0).cpu().numpy() for x in (left, right))
    pair = [cv2.copyMakeBorder(x, 0, 0, count, 0, cv2.BORDER_REPLICATE) for x in pixels]
    matcher = cv2.StereoSGBM.create(
        numDisparities=count,
        blockSize=3,
        P1=216,
        P2=864,
        uniquenessRatio=10,
        speckleWindowSize=100,
        speckleRange=2,
        mode=cv2.STEREO_SGBM_MODE_HH,
    )
    disparity = torch.from_numpy(matcher.compute(*pair)[:, count:] / 16).to(left)[None, None]
    return fill_from_background(disparity, disparity >= 0)
