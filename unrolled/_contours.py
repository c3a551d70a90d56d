"""Comparing Mumford-Shah's edges with contour maps."""

from torch import Tensor
from torch.nn.functional import max_pool2d

from proxtorch._tensors.batch import total
from proxtorch.models._mumford_shah.layer import edge_strength

_REACH = 2


def soft_f_measure(edges: Tensor, contours: Tensor) -> Tensor:
    """(B,): the harmonic mean of precision and recall, where two pixels apart is a match."""

    def share_matched(lines: Tensor, others: Tensor) -> Tensor:
        near = max_pool2d(others, 2 * _REACH + 1, 1, _REACH)
        return (total(lines * near) + 1) / (total(lines) + 1)

    found = edge_strength(edges)
    precision, recall = share_matched(found, contours), share_matched(contours, found)
    return 2 * precision * recall / (precision + recall)
