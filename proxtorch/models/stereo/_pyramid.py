"""Around the labelling: aligning and reducing the views, then enlarging and refining the map."""

from collections.abc import Mapping

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from proxtorch._runtime.context import working_dtype
from proxtorch.models.stereo._alignment import misalignment, reduced_labels
from proxtorch.models.stereo._band import Band
from proxtorch.models.stereo._default_cost import standardised
from proxtorch.models.stereo._surfaces import along_planes
from proxtorch.models.stereo._thin import with_thin_objects
from proxtorch.models.stereo._warping import Details, resampled

#: A smaller image has too few pixels to align by, or to fit planes to.
LEAST_SIDE = 32
# The labelling takes at most this many pixels times labels for each sample.
_MOST_VOXELS = 1 << 26
# A misalignment that is nowhere larger, in the labelling's pixels, is not worth the resampling.
_NEGLIGIBLE = 0.15

Views = Mapping[float, Tensor]


def reduction(reference: Tensor, labels: range) -> int:
    """The power of 2 by which the labelling's images and labels are reduced."""
    (height, width), factor = reference.shape[2:], 1
    while (
        height * width * len(labels) > _MOST_VOXELS * factor**3
        and min(height, width) >= 2 * factor * LEAST_SIDE
    ):
        factor *= 2
    return factor


class Pyramid:
    """The views, aligned with the reference, at every size from theirs down to the labelling's."""

    def __init__(self, reference: Tensor, views: Views, labels: range) -> None:
        self.factor, self._labels = reduction(reference, labels), labels
        self._reference = reference.to(working_dtype(reference.dtype))
        image = standardised(self._reference.detach())
        #: By position: how far below the reference's row each view has the same line of the scene.
        self.offsets = {
            t: misalignment(
                image, standardised(view.detach().to(image)), t, labels, 2 * self.factor
            )
            for t, view in views.items()
        }
        self._views = {
            t: self._aligned(view.to(image), self.offsets[t]) for t, view in views.items()
        }

    def at(self, factor: int) -> tuple[Tensor, dict[float, Tensor], range]:
        """The reference and the other views, standardised, and the labels; all reduced."""
        views = {t: standardised(reduced(view, factor)) for t, view in self._views.items()}
        reference, furthest = standardised(reduced(self._reference, factor)), max(map(abs, views))
        return reference, views, reduced_labels(self._labels, factor, reference.shape[3], furthest)

    def refined(self, disparity: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """From the map and its validity at the labelling's size to those at full size."""
        for level in reversed(range(self.factor.bit_length() - 1)):
            image, views, labels = self.at(1 << level)
            band, position = Band(image, views), max(views, key=abs)
            disparity, valid = 2 * enlarged(disparity, 2, image), enlarged(valid, 2, image)
            found = with_thin_objects(image, views[position], position, disparity, labels)
            disparity, valid = band.with_edges_placed(disparity, valid, found)
            disparity = band.best_within(disparity, valid)
            disparity = along_planes(image, Details(image, views), disparity, valid)
        return disparity.clamp(self._labels[0], self._labels[-1]), valid

    def _aligned(self, view: Tensor, offset: Tensor) -> Tensor:
        matters = offset.abs().amax((2, 3), keepdim=True) > _NEGLIGIBLE * self.factor
        return resampled(view, matters * offset, 2)


def reduced(x: Tensor, factor: int) -> Tensor:
    return x if factor == 1 else avg_pool2d(x, factor, ceil_mode=True)


def enlarged(x: Tensor, factor: int, like: Tensor) -> Tensor:
    """With each pixel repeated, so that no value is made up between two surfaces."""
    if factor == 1:
        return x
    repeated = interpolate(x.to(like), scale_factor=factor)
    return repeated[..., : like.shape[2], : like.shape[3]].to(x.dtype)
