"""Writing safetensors files with a versioned JSON header."""

import json
from collections.abc import Container
from typing import Any

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor

from proxtorch.io._atomic import PathLike, replacing
from proxtorch.io._weight_files import KEY, VERSION


def write(
    path: PathLike,
    content: str,
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    unbounded: Container[str] = (),
) -> None:
    """Whole or not at all. `content` is the kind of file. Only `unbounded` may hold infinities."""
    for name, tensor in tensors.items():
        if (tensor.isnan() if name in unbounded else ~tensor.isfinite()).any():
            raise ValueError(f"cannot write {path}: {name} is not finite")
    # Not every version of safetensors holds complex numbers.
    paired = {k: torch.view_as_real(x.resolve_conj()) for k, x in tensors.items() if x.is_complex()}
    header, tensors = header | ({"complex": list(paired)} if paired else {}), tensors | paired
    text = json.dumps({"version": VERSION, "content": content, **header}, default=_plain)
    copies = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    with replacing(path) as draft:
        draft.write_bytes(save(copies, {KEY: text}))


def _plain(number: np.generic) -> Any:
    return number.item()
