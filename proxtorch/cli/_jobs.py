"""A command's work: one set of files, or one for each image in a folder."""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from proxtorch.cli._device import launched_as
from proxtorch.cli._files import Claims
from proxtorch.cli._messages import explain, show_error
from proxtorch.cli._pictures import Picture

#: Takes a `Picture` for each input and a path for each output, or None where none was given.
Work = Callable[[list[Any], list[Any]], None]

_READ_ONLY = (".webp", ".gif", ".avif", ".jp2", ".pbm", ".pnm")


class Target(NamedTuple):
    path: Path | None
    #: That of the files in a folder; by default each input's own.
    suffix: str | None = None
    #: Whether JPEG would spoil it.
    is_map: bool = False


class Jobs:
    """Making it checks the names and reads the single files, which needs no torch.

    If the first input is a folder, so is each output. Another input is then one file for all, or a
    folder with the same names. `kept` are more files that no output may replace.
    """

    def __init__(
        self, inputs: Sequence[Path | None], outputs: Sequence[Target], kept: Sequence[Path | None]
    ) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._first = first = inputs[0] or Path()
        folders = [path for path in filter(None, inputs) if path.is_dir() and first.is_dir()]
        self._listings = {folder: _images_by_stem(folder) for folder in folders}
        listed = [f for stems in self._listings.values() for fs in stems.values() for f in fs]
        self._claims = Claims([*inputs, *listed, *kept])
        for target in outputs:
            if target.path is not None:
                (self._check_folder if folders else self._check_file)(target.path, target.suffix)
        files = [path for path in filter(None, inputs) if path not in folders]
        self._pictures = {path: Picture(path) for path in files}
        if not folders:
            self._check_room(self._pictures[first])

    def run(self, work: Work) -> None:
        if not self._listings:
            pictures = [path and self._pictures[path] for path in self._inputs]
            work(pictures, [target.path for target in self._outputs])
            return
        for folder in filter(None, (target.path for target in self._outputs)):
            folder.mkdir(exist_ok=True)
        sources = [file for files in self._listings[self._first].values() for file in files]
        rank, ranks, _ = launched_as()
        own, failed = set(sources[rank::ranks]), 0
        if ranks > 1:
            print(f"rank {rank} takes {len(own)} of {len(sources)} files", file=sys.stderr)
        for source in sources:
            if source in own:
                failed += not self._attempt(work, source)
            else:
                with suppress(ValueError, OSError):  # its own rank reports that
                    self._claim_outputs(source)
        if failed:
            print(f"{failed} of {len(own)} files failed", file=sys.stderr)
            sys.exit(1)

    def _attempt(self, work: Work, source: Path) -> bool:
        try:
            pictures = [Picture(source), *(self._partner(p, source) for p in self._inputs[1:])]
            work(pictures, self._claim_outputs(source))
        except Exception as error:  # whatever one file does, the rest go on
            message = explain(error) or repr(error)
            show_error(message if str(source) in message else f"{source}: {message}")
            return False
        return True

    def _claim_outputs(self, source: Path) -> list[Path | None]:
        paths = [t.path and t.path / _output_name(source, t) for t in self._outputs]
        for path in filter(None, paths):
            self._claims.add_output(path)
        return paths

    def _partner(self, path: Path | None, source: Path) -> Picture | None:
        if path is None or path not in self._listings:
            return None if path is None else self._pictures[path]
        found = self._listings[path].get(source.stem, [])
        found = [file for file in found if file.name == source.name] or found
        if len(found) != 1:
            raise ValueError(f"{path} must hold one image named {source.stem}, not {len(found)}")
        return Picture(found[0])

    def _check_file(self, path: Path, suffix: str | None) -> None:
        from proxtorch.io._encoding import FORMATS, format_of

        self._claims.add_output(path)
        if suffix is None or suffix in FORMATS:
            format_of(path)

    def _check_folder(self, path: Path, suffix: str | None) -> None:
        from proxtorch.io._encoding import FORMATS

        if not path.is_dir() and (path.exists() or path.suffix.lower() in FORMATS):
            raise ValueError(f"{self._first} is a folder, so {path} must be one too")
        if not path.parent.is_dir():
            raise ValueError(f"cannot make {path}: {path.parent} does not exist")
        self._claims.add(path)

    def _check_room(self, picture: Picture) -> None:
        from proxtorch.io._encoding import format_of

        for path, suffix, _ in self._outputs:
            if path is not None and suffix is None:
                if picture.raster.is_album and not format_of(path).has_stacks:
                    picture.make_single()
                format_of(path, picture.raster.count)


def _images_by_stem(folder: Path) -> dict[str, list[Path]]:
    from proxtorch.io._encoding import FORMATS

    stems = defaultdict(list)
    for file in sorted(folder.iterdir()):
        is_image = file.suffix.lower() in (*FORMATS, *_READ_ONLY)
        if is_image and not file.name.startswith(".") and not file.is_dir():
            stems[file.stem].append(file)
    if not stems:
        raise ValueError(f"{folder} holds no images")
    return stems


def _output_name(source: Path, target: Target) -> str:
    if target.suffix is not None:
        return source.stem + target.suffix
    unfit = _READ_ONLY + (".jpg", ".jpeg") * target.is_map
    return source.name + (".png" if source.suffix.lower() in unfit else "")
