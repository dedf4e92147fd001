"""Encodes maps on a grid as NIfTI."""

import io
from collections.abc import Iterable
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from bayesbold.arrays import Array
from bayesbold.dataset.images import Grid, Volume

_GZIP_LEVEL = 3
"""At levels 1 and 2, ISA-L's bytes depend on the address of its state, and now and then differ between processes."""


def gzipped(content: bytes) -> bytes:
    """The same content gives the same bytes."""
    return igzip.compress(content, compresslevel=_GZIP_LEVEL, mtime=0)


def nifti_image(values: Array, grid: Grid, frame_times: Array | None = None) -> Any:
    """With the grid in both sform and qform, and floats in single precision."""
    data = values.astype(np.float32) if values.dtype.kind == "f" else values
    image = nib.Nifti1Image(data.astype(np.int32) if data.dtype == np.int64 else data, grid.affine)
    image.set_sform(grid.affine, grid.code or 2)
    image.set_qform(grid.affine, grid.code or 2)
    image.header.set_xyzt_units("mm", "sec")
    if frame_times is not None and len(frame_times) > 1:
        image.header["pixdim"][4], image.header["toffset"] = frame_times[1] - frame_times[0], frame_times[0]
    return image


def nifti_bytes(values: Array, grid: Grid, frame_times: Array | None = None) -> bytes:
    """The content of a .nii.gz file."""
    return gzipped(nifti_image(values, grid, frame_times).to_bytes())


def series_bytes(frames: Iterable[Array], count: int, grid: Grid, frame_times: Array | None) -> bytes:
    """As `nifti_bytes`, for `count` volumes that come one at a time, so that the 4-D image is never in memory."""
    content = io.BytesIO()
    with igzip.IGzipFile(fileobj=content, mode="wb", compresslevel=_GZIP_LEVEL, mtime=0) as file:
        for number, frame in enumerate(frames):
            if number == 0:
                header = nifti_image(frame[..., None], grid, frame_times).header
                header.set_data_shape((*frame.shape, count))
                header.set_slope_inter(1, 0)
                header.write_to(start := io.BytesIO())
                file.write(start.getvalue())
            file.write(frame.astype(header.get_data_dtype(), copy=False).tobytes(order="F"))
    return content.getvalue()


def picture_bytes(volume: Volume) -> bytes:
    """An image to draw on, in bytes that saturate at its 99th percentile."""
    tissue = volume.values[volume.values > 0]
    brightest = np.quantile(tissue[:: 1 + tissue.size // 200_000], 0.99) if tissue.size else 1
    return nifti_bytes(np.rint(255 * np.clip(volume.values / brightest, 0, 1)).astype(np.uint8), volume.grid)
