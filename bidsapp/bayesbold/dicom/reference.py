"""Reads the DICOM series of a T1w image, and tells whether it is the one that was analysed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highdicom as hd
import numpy as np
import pydicom
from nibabel.affines import apply_affine
from pydicom.errors import InvalidDicomError
from scipy import ndimage

from bayesbold.arrays import Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.runs import visible
from bayesbold.errors import DataError, MissingInputError
from bayesbold.space.warp import masked_mean, values_at
from bayesbold.text import listed

SAME_IMAGE = 0.99
"""The least correlation of fine detail. Another scan of the same head has other noise, and lies elsewhere."""
LPS = np.diag([-1.0, -1, 1, 1])
_POSITION_TOLERANCE_MM = 0.02


@dataclass(frozen=True)
class ReferenceSeries:
    """Its values are (slices, rows, columns)."""

    datasets: Sequence[Any]
    volume: Volume
    geometry: Any
    """highdicom's, in DICOM's coordinates."""

    def likeness(self, underlay: Volume, to_t1w: Floats) -> float:
        """The correlation of its fine detail with a result's underlay, which holds the T1w image's own voxels."""
        inside = ndimage.binary_erosion(underlay.values > 0) & (underlay.values < 255)
        if not inside.any():
            return 0.0
        points, own = (
            apply_affine(to_t1w @ underlay.grid.affine, np.argwhere(inside)),
            np.zeros_like(underlay.values),
        )
        own[inside] = values_at(self.volume.values, self.volume.grid, points, order=1)
        # Dividing by the local brightness lets an image pass whose shading fMRIPrep has removed.
        ours, theirs = (
            (each - masked_mean(each, inside, 1.5))[inside] / (masked_mean(each, inside, 6.0)[inside] + 1e-6)
            for each in (underlay.values, own)
        )
        return float(ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-9))


def read_reference(folder: Path) -> ReferenceSeries:
    """One series, of single slices or in one enhanced file. Files that are no images are passed over."""
    if not folder.is_dir():
        raise MissingInputError(f"{folder}: no such folder")
    series: dict[str, dict[str, Any]] = defaultdict(dict)
    for path in visible(each for each in folder.rglob("*") if each.is_file()):
        try:
            dataset = pydicom.dcmread(path)
            if "PixelData" in dataset:
                series[dataset.SeriesInstanceUID][dataset.SOPInstanceUID] = dataset
        except InvalidDicomError:
            continue
        except Exception as error:  # a damaged file can raise anything
            raise DataError(f"{path}: the DICOM file is damaged ({type(error).__name__})") from None
    if len(series) != 1:
        numbers = listed(next(iter(each.values())).get("SeriesNumber", "?") for each in series.values())
        found = f"the series {numbers}" if series else "no DICOM image"
        raise DataError(f"{folder}: it holds {found}; give a folder with the T1w series alone")
    datasets = list(next(iter(series.values())).values())
    try:
        datasets[0].pixel_array  # noqa: B018
    except Exception:  # each decoder raises errors of its own
        syntax = datasets[0].file_meta.get("TransferSyntaxUID")
        raise DataError(
            f"{folder}: its pixels, stored as {getattr(syntax, 'name', 'unknown')}, cannot be read; export the series "
            "uncompressed"
        ) from None
    try:
        if len(datasets) == 1 and "PerFrameFunctionalGroupsSequence" in datasets[0]:
            read = hd.Image.from_dataset(datasets[0]).get_volume(
                dtype=np.float32, atol=_POSITION_TOLERANCE_MM
            )
        else:
            read = hd.get_volume_from_series(
                datasets, dtype=np.float32, atol=_POSITION_TOLERANCE_MM, orientation_tol=1e-4
            )
    except (ValueError, RuntimeError, AttributeError, KeyError, TypeError) as error:
        raise DataError(f"{folder}: its images do not make one whole volume ({error})") from None
    if read.array.ndim != 3:
        raise DataError(f"{folder}: its images are in colour, so they are no T1w series")
    return ReferenceSeries(datasets, Volume(read.array, Grid(read.array.shape, LPS @ read.affine)), read)
