"""Masks and atlases on the surface: GIFTI, CIFTI, and FreeSurfer's .annot and .label."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesbold.arrays import Bools, Floats, Ints
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.names import HEMISPHERES, hemisphere_in_name, is_cifti, is_surface_file
from bayesbold.dataset.surfaces.values import known_hemisphere, open_surface, require_same_mesh
from bayesbold.errors import DataError
from bayesbold.in_memory import File
from bayesbold.text import read_text, require_file

_NO_REGION = re.compile(r"(^|_)(unknown|medial.?wall|corpuscallosum)$|^\?+$", re.IGNORECASE)
"""The names under which atlases label the medial wall."""
_RIGHT_OFFSET = 1000
"""The two files of a pair use the same numbers. As in FreeSurfer, the right hemisphere's are raised."""


def read_surface_mask(paths: Sequence[File], layout: Grayordinates) -> Bools:
    """An image that is true where the files are not 0. A part that none of them covers is false."""
    mask = np.zeros(layout.shape, bool)
    for path in paths:
        values, names = _read(path, layout)
        is_atlas = path.suffix == ".annot" or "_dseg" in path.name
        mask |= (_without_wall(values, names) if is_atlas else values) != 0
    return mask


def read_surface_atlas(paths: Sequence[File], layout: Grayordinates) -> tuple[Ints, dict[int, str]]:
    """An image of labels, which is 0 where there is no region, and the regions' names."""
    labels = np.zeros(layout.shape, np.int64)
    all_names = {}
    for path in paths:
        values, names = _read(path, layout)
        if (np.abs(values - np.rint(values)) > 0.01).any():
            raise DataError(f"{path}: an atlas must hold whole numbers")
        own = np.rint(_without_wall(values, names)).astype(np.int64).clip(min=0)
        offset = _RIGHT_OFFSET * -(-int(labels.max()) // _RIGHT_OFFSET)
        labels = np.where(own > 0, own + offset, labels)
        side = "" if is_cifti(path) else HEMISPHERES["R" if (layout.sides()[own > 0] > 0).any() else "L"]
        for label in np.unique(own[own > 0]).tolist():
            all_names[label + offset] = _with_side(names.get(label) or str(label), side)
    if not labels.any():
        raise DataError(f"{paths[0]}: it labels no vertex")
    return labels, all_names


def _with_side(name: str, side: str) -> str:
    has_side = re.match(r"(L|R|lh|rh|left|right)[._ -]", name, re.IGNORECASE)
    return f"{side.capitalize()} {name}" if side and not has_side else name


def _without_wall(values: Floats, names: dict[int, str]) -> Floats:
    walls = [label for label, name in names.items() if _NO_REGION.search(name)]
    return np.where(np.isin(values, walls), 0, values)


def _read(path: File, layout: Grayordinates) -> tuple[Floats, dict[int, str]]:
    """The file's first map as an image, and the names of its labels."""
    if not is_surface_file(path):
        raise DataError(
            f"{path}: the data lie on a surface, so this must be a GIFTI, CIFTI, .annot or .label file of that surface"
        )
    values: Floats
    if isinstance(path, Path) and path.suffix in (".annot", ".label"):
        hemisphere = known_hemisphere(path, hemisphere_in_name(path))
        count = layout.vertex_counts.get(hemisphere)
        if count is None:
            return np.zeros(layout.shape), {}
        values, names = _read_annotation(path) if path.suffix == ".annot" else (_read_label(path, count), {})
        own = Grayordinates({hemisphere: len(values)})
    else:
        opened = open_surface([path])
        values, names, own = opened.read_map(), opened.label_names[0], opened.layout
        if not set(own.vertex_counts) & set(layout.vertex_counts):
            return np.zeros(layout.shape), {}
    require_same_mesh(path, own, "the data", layout)
    return np.nan_to_num(layout.taken_from(values, own)), names


def _read_annotation(path: Path) -> tuple[Floats, dict[int, str]]:
    from nibabel.freesurfer.io import read_annot

    require_file(path)
    try:
        with path.open("rb") as file:
            claimed = int.from_bytes(file.read(4), "big")
        if 8 * claimed > path.stat().st_size:
            raise ValueError(f"it claims {claimed:,} vertices")
        numbers, _, names = read_annot(path)
    except Exception as error:  # nibabel raises a bare Exception for a missing colour table
        raise DataError(f"{path}: the file is truncated or damaged ({error})") from None
    return numbers.clip(min=0).astype(float), {
        number: name.decode("latin-1") for number, name in enumerate(names)
    }


def _read_label(path: Path, vertex_count: int) -> Floats:
    """After a comment and a count, each line starts with the number of a vertex."""
    try:
        lines = read_text(path).strip().split("\n")[1:]
        if not lines:
            raise ValueError("it lists no vertices")
        count = lines.pop(0)
        vertices = np.array([line.split()[0] for line in lines], np.int64)
        if len(vertices) != int(count):
            raise ValueError(f"it lists {len(vertices):,} of its {count} vertices")
    except (ValueError, IndexError, OverflowError) as error:
        raise DataError(f"{path}: the file is truncated or damaged ({error})") from None
    if ((vertices < 0) | (vertices >= vertex_count)).any():
        raise DataError(
            f"{path}: it names vertices beyond the {vertex_count:,} of the data, so it is of another mesh"
        )
    return np.isin(np.arange(vertex_count), vertices).astype(float)
