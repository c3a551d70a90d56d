"""The choice of a stereo pipeline, which a stored model keeps."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import nn

from proxtorch._checks import check_choice
from proxtorch._marks import put_mark, take_mark


class HasPipeline(nn.Module):
    """What was stored before there was a choice had the flat pipeline, and goes on having it."""

    pipeline = "flat"
    _arguments_if_unstated: ClassVar[Mapping[str, object]] = {"pipeline": "flat"}

    def __init__(self, pipeline: str) -> None:
        super().__init__()
        check_choice("pipeline", pipeline, ("slanted", "flat"))
        self.pipeline = pipeline

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.pipeline == "slanted":
            put_mark(destination, prefix, "slanted")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **options: Any
    ) -> None:
        is_marked = take_mark(state_dict, prefix, "slanted", self.pipeline == "slanted")
        self.pipeline = "slanted" if is_marked else "flat"
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)
