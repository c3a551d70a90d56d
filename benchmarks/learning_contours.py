"""The shipped contours on BSDS500's test images.

As in the BSDS benchmark, thinned lines are matched one to one with each annotator's, within 0.75 %
of the diagonal. A soft map is thinned by suppressing what is not a ridge, as Canny's is. Every
rival gets its best threshold on the scored images.
"""

from collections.abc import Callable

import numpy as np
import torch
from _images import folder
from _learned import brief_label, briefly_trained
from _options import DEVICE, run_parts
from _tables import publish
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.sparse import coo_matrix, csr_array
from scipy.sparse.csgraph import maximum_flow
from scipy.spatial import KDTree
from skimage.feature import canny
from skimage.morphology import thin
from torch import Tensor, nn

from proxtorch.io._examples import CONTOURED
from proxtorch.models._mumford_shah.layer import edge_strength
from unrolled import load
from unrolled._training import files
from unrolled._training.tasks import DeepContours


def matched_rows(links: coo_matrix) -> NDArray:
    """Those in a largest matching, as a flow: SciPy's own matching can take hours on long lines."""
    rows, columns = links.shape
    source, sink = rows + columns, rows + columns + 1
    tails = np.concatenate([np.full(rows, source), links.row, rows + np.arange(columns)])
    heads = np.concatenate([np.arange(rows), rows + links.col, np.full(columns, sink)])
    edges = np.ones(len(tails), np.int32), (tails.astype(np.int32), heads.astype(np.int32))
    flow = maximum_flow(csr_array(edges, (sink + 1, sink + 1)), source, sink).flow
    return flow[[source]].toarray()[0, :rows] > 0


def counts(lines: NDArray, maps: Tensor) -> list[int]:
    """Matched and all found pixels; then matched and all of the annotators' pixels."""
    found, reach = KDTree(np.argwhere(lines)), 0.0075 * np.hypot(*lines.shape)
    is_matched, recalled = np.zeros(found.n, bool), 0
    for drawn in maps.cpu().numpy() if found.n else ():
        near = found.sparse_distance_matrix(
            KDTree(np.argwhere(drawn)), reach, output_type="coo_matrix"
        )
        matches = matched_rows(near)
        is_matched, recalled = is_matched | matches, recalled + matches.sum()
    return [is_matched.sum(), found.n, recalled, int(maps.sum())]


def best_f_measure(detect: Callable[[Tensor], list[NDArray]], examples: list[Tensor]) -> str:
    """`detect` gives an image's lines at each of its settings."""
    sums = np.sum([[counts(lines, x[3:]) for lines in detect(x[None, :3])] for x in examples], 0)
    precision, recall = sums[:, 0] / sums[:, 1].clip(1), sums[:, 2] / sums[:, 3]
    return f"{(2 * precision * recall / (precision + recall + 1e-12)).max():.3f}"


def ridges(strength: NDArray) -> NDArray:
    """Zero but where the smoothed map is highest across its own line."""
    smooth = gaussian_filter(strength, 1.5)
    yy, xy, xx = (gaussian_filter(strength, 2.5, order) for order in ((2, 0), (1, 1), (0, 2)))
    angle = np.arctan2(-2 * xy, yy - xx) / 2
    across, places = np.stack([np.sin(angle), np.cos(angle)]), np.indices(strength.shape)
    sides = (map_coordinates(smooth, places + k * across, order=1, mode="nearest") for k in (1, -1))
    return smooth * (smooth >= np.maximum(*sides))


def by_threshold(strength: Callable[[Tensor], Tensor]) -> Callable[[Tensor], list[NDArray]]:
    def detect(image: Tensor) -> list[NDArray]:
        values = ridges(strength(image)[0, 0].cpu().numpy())
        return [
            thin(values > x, 3) for x in (0.07, 0.1, 0.14, 0.2, 0.27, 0.35, 0.43, 0.52, 0.62, 0.75)
        ]

    return detect


def by_canny(image: Tensor) -> list[NDArray]:
    grey, highs = image[0].mean(0).cpu().numpy(), (0.04, 0.06, 0.09, 0.13, 0.19, 0.28, 0.4, 0.6)
    return [canny(grey, sigma, high / 2, high) for sigma in (1, 2, 3, 4, 6) for high in highs]


def main() -> None:
    examples = [files.read_contoured(x).to(DEVICE) for x in CONTOURED.find(folder("bsds-test"))]

    def score(model: nn.Module) -> str:
        return best_f_measure(by_threshold(lambda x: edge_strength(model.solve(x).edges)), examples)

    scores = {
        "Canny, best scale": best_f_measure(by_canny, examples),
        '`"contours"`': score(load("contours")),
    }
    for has_layer in (True, False):
        with briefly_trained(DeepContours, has_layer, "bsds-train") as model:
            scores[brief_label(has_layer)] = score(model)
    publish("contours", ["", *scores], [["F-measure", *scores.values()]])


if __name__ == "__main__":
    with torch.no_grad():
        run_parts(main)
