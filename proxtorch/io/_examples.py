"""Finding the training examples that a user's paths hold, which needs no torch."""

from collections.abc import Callable, Sequence
from glob import escape
from pathlib import Path
from typing import NamedTuple

from proxtorch.io._encoding import FORMATS


class Layout(NamedTuple):
    wanted: str
    #: From a path to its examples, and from an example to its files.
    find: Callable[[Path], list[Path]]
    files: Callable[[Path], list[Path]]

    def gather(self, paths: Sequence[Path]) -> list[list[Path]]:
        """The examples under each path."""
        groups = []
        for path in paths:
            path.stat()  # for the error if it is missing
            groups.append(self.find(path))
            if not groups[-1]:
                raise ValueError(f"{path} holds no {self.wanted}")
        return groups


def _images_in(path: Path) -> list[Path]:
    """A file itself, or the images in a folder."""
    if not path.is_dir():
        return [path]
    found = (file for file in path.iterdir() if file.suffix.lower() in FORMATS)
    return sorted(file for file in found if not file.name.startswith("."))


def _contour_maps(image: Path) -> list[Path]:
    found = image.parent.glob(f"{escape(image.stem)}_gt*")
    return sorted(file for file in found if file.suffix.lower() in FORMATS)


def _photographs_in(path: Path) -> list[Path]:
    """The images that are not the contour maps of others."""
    images = _images_in(path)
    stems = {image.stem for image in images}
    return [x for x in images if "_gt" not in x.stem or x.stem.rpartition("_gt")[0] not in stems]


def _scenes_in(path: Path) -> list[Path]:
    """A scene's folder itself, or the scenes in a folder."""
    folders = [path, *sorted(path.iterdir())]
    return [folder for folder in folders if folder.is_dir() and _named(folder, "disp_left")]


def _scene_files(folder: Path) -> list[Path]:
    found = [_named(folder, stem) for stem in ("left", "right", "disp_left")]
    if not all(found):
        raise ValueError(f"{folder} must hold the images left, right and disp_left")
    return [files[0] for files in found]


def _named(folder: Path, stem: str) -> list[Path]:
    return [file for file in _images_in(folder) if file.stem == stem]


IMAGES = Layout("images", _images_in, lambda image: [image])
CONTOURED = Layout(
    "image NAME with contour maps NAME_gt*",
    lambda path: [image for image in _images_in(path) if _contour_maps(image)],
    lambda image: [image, *_contour_maps(image)],
)
SCENES = Layout("scene with the images left, right and disp_left", _scenes_in, _scene_files)
PHOTOGRAPHS = IMAGES._replace(find=_photographs_in)
