"""Reading a weight file or a checkpoint. Only its tensors need torch."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from proxtorch.io._atomic import PathLike

VERSION = 1
#: Of the JSON header, in the safetensors metadata.
KEY = "proxtorch"
_SHIPPED = (
    *("denoiser-gray", "denoiser-color", "prior-gray", "prior-color", "nltv-gray", "contours"),
    *("stereo", "stereo-v1", "denoiser-gray-v1", "denoiser-color-v1"),
)
#: A file that has one of these names was a user's before a shipped model had it.
_YIELDING = frozenset(_SHIPPED) - {"denoiser-gray", "denoiser-color", "stereo"}


def is_shipped(source: PathLike) -> bool:
    """Otherwise it names a file."""
    if str(source) in _SHIPPED:
        return not Path(source).is_file() or (isinstance(source, str) and source not in _YIELDING)
    if not (Path(source).exists() or Path(source).suffix):
        raise FileNotFoundError(f"{source} is no file, and none of {', '.join(_SHIPPED)}")
    return False


def read(
    path: PathLike, content: str, *, with_tensors: bool = True
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and tensors of a file that is whole, and holds this kind of `content`."""
    Path(path).open("rb").close()  # for Python's own error, which names the file
    try:
        with safe_open(path, "pt" if with_tensors else "numpy") as file:
            header = json.loads((file.metadata() or {})[KEY])
            version, found = int(header["version"]), header["content"]
            names = file.keys() if with_tensors else []
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"cannot read {path}: it is truncated, damaged, or not written by proxtorch"
        ) from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this proxtorch reads up to {VERSION}; "
            "upgrade proxtorch"
        )
    if found != content:
        raise ValueError(f"{path} holds {found}, not {content}")
    return header, tensors
