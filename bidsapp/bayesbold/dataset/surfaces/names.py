"""What the name of a surface file, or of a space, says."""

import re
from collections.abc import Sequence
from pathlib import Path

from bayesbold.in_memory import File, InMemory

HEMISPHERES = {"L": "left", "R": "right"}
FSNATIVE = "fsnative"
FSAVERAGE_DENSITIES = {"fsaverage4": "3k", "fsaverage5": "10k", "fsaverage6": "41k", "fsaverage": "164k"}

_SIDES = (
    (r"(?<=hemi-)", "L", "R"),
    (r"", "lh", "rh"),
    (r"", "L", "R"),
    (r"", "left", "right"),
)
"""How BIDS, FreeSurfer, the Human Connectome Project and nilearn write a hemisphere. The first that fits counts."""


def is_surface_space(space: str) -> bool:
    """Whether a value of --space names a cortical surface."""
    name = space.partition(":")[0]
    return name in (FSNATIVE, "fsLR") or name.startswith("fsaverage")


def is_cifti(path: File) -> bool:
    """By its name."""
    return path.name.endswith((".dtseries.nii", ".dscalar.nii", ".dlabel.nii"))


def is_gifti(path: File) -> bool:
    """By its name."""
    return path.name.endswith((".gii", ".gii.gz"))


def is_surface_file(path: File) -> bool:
    """By its name."""
    return is_cifti(path) or is_gifti(path) or path.suffix in (".annot", ".label")


def hemisphere_in_name(path: File) -> str | None:
    """`L` or `R`, if the name says."""
    found = _side_in(path.name)
    return found[1] if found else None


def for_hemisphere(path: Path, hemisphere: str) -> Path:
    """The file that is named alike for that hemisphere; or the file itself, if its name has none."""
    found = _side_in(path.name)
    if found is None:
        return path
    match, _, words = found
    return path.with_name(path.name[: match.start()] + words[hemisphere] + path.name[match.end() :])


def with_other_hemisphere(path: File) -> tuple[File, ...]:
    """A file of one hemisphere stands for the pair, if the other lies beside it."""
    if isinstance(path, InMemory):
        return path.content if isinstance(path.content, tuple) else (path,)
    if is_cifti(path) or not is_surface_file(path):
        return (path,)
    pair = dict.fromkeys(for_hemisphere(path, hemisphere) for hemisphere in HEMISPHERES)
    return tuple(file for file in pair if file == path or file.exists() or file.is_symlink())


def pair_hemispheres(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Join the GIFTI files whose names differ only in their hemisphere. Every other file stands alone."""
    groups: list[list[Path]] = []
    for path in paths:
        partners = [group for group in groups if len(group) == 1 and _are_pair(group[0], path)]
        if partners:
            partners[0].append(path)
        else:
            groups.append([path])
    return [tuple(sorted(group, key=lambda file: hemisphere_in_name(file) or "")) for group in groups]


def _are_pair(first: Path, second: Path) -> bool:
    return is_gifti(first) and first != second and for_hemisphere(first, "L") == for_hemisphere(second, "L")


def _side_in(name: str) -> tuple[re.Match[str], str, dict[str, str]] | None:
    """Where the name has its hemisphere, which that is, and the words for both in the same style."""
    for before, left, right in _SIDES:
        # In `task-left` or `dir-L`, the word is the value of another entity.
        start = before or r"(?<![^._])"
        if match := re.search(rf"{start}({left}|{right})(?=[._])", name):
            return match, "L" if match[1] == left else "R", {"L": left, "R": right}
    return None
