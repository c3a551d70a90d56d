"""`LearnedDisparity`, and the networks of its two designs."""

from unrolled._networks.stereo.layer import LearnedDisparity
from unrolled._networks.stereo.shallow import Judge as _Judge
from unrolled._networks.stereo.shallow import LearnedCost as _LearnedCost

#: A model that format 1 pickled whole looks for its classes here.
__all__ = ["LearnedDisparity", "_Judge", "_LearnedCost"]
