"""NIfTI in. Every fault of an image file is caught here, and named."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.brikhead import AFNIImage
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from bayesbold.arrays import Array, Float32s, Floats
from bayesbold.errors import DataError, InputOutputError
from bayesbold.in_memory import File, InMemory
from bayesbold.notices import note, warn
from bayesbold.text import require_file

MOST_VOXELS = 2**29
_INFLATE_ERROR: Any = isal_zlib.error
_BEST_GZIP_RATIO = 1100
_OTHER_RESOLUTION = 1.2


@dataclass(frozen=True)
class Grid:
    """The voxels of an image, and where they lie."""

    shape: tuple[int, int, int]
    affine: Floats
    """From voxel indices to world millimetres (RAS)."""
    code: int = 1
    """NIfTI's code for that world; 0 if the file states no orientation."""

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        x, y, z = np.linalg.norm(self.affine[:3, :3], axis=0)
        return float(x), float(y), float(z)

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def description(self) -> str:
        return f"{'×'.join(map(str, self.shape))} voxels"

    def is_coarser_than(self, other: "Grid") -> bool:
        """By enough in the voxels' volume to be another resolution."""
        return self.voxel_volume >= _OTHER_RESOLUTION * other.voxel_volume

    def matches(self, other: "Grid") -> bool:
        """The same grid, but for rounding: no corner moves by a twentieth of a voxel."""
        corners = np.array([[*(np.array(self.shape) * corner), 1] for corner in np.ndindex(2, 2, 2)])
        shift = np.abs(corners @ (self.affine - other.affine).T).max()
        return self.shape == other.shape and bool(shift < 0.05 * min(self.voxel_size))


@dataclass(frozen=True)
class Volume:
    """A 3-D image in memory."""

    values: Float32s
    grid: Grid


@contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputOutputError(f"{name}: {error.strerror}") from None
    except (
        OSError,
        EOFError,
        ValueError,
        zlib.error,
        _INFLATE_ERROR,
        ImageFileError,
        HeaderDataError,
    ) as error:
        raise DataError(f"{name}: the image is truncated or damaged ({error})") from None


def open_image(path: File, *, older_formats: bool = False) -> Any:
    """Read the header alone. The older formats are Analyze and AFNI's BRIK."""
    image = path.content if isinstance(path, InMemory) else _load(path)
    if not isinstance(image, (nib.AnalyzeImage, AFNIImage) if older_formats else nib.Nifti1Pair):
        raise DataError(f"{path}: it is not a NIfTI image")
    if image.get_data_dtype().kind not in "iuf":
        raise DataError(f"{path}: its voxels are {image.get_data_dtype()}, not real numbers")
    if isinstance(path, InMemory):
        return image
    claimed = np.prod(image.shape, dtype=float) * image.get_data_dtype().itemsize
    require_file(voxels := Path(image.file_map["image"].filename or path))
    if claimed > voxels.stat().st_size * (_BEST_GZIP_RATIO if voxels.suffix == ".gz" else 1):
        raise DataError(
            f"{path}: the image is truncated or damaged (its header claims {claimed / 2**20:,.0f} MB of data)"
        )
    return image


def _load(path: Path) -> Any:
    require_file(path)
    with _reading(path):
        return nib.load(path)


def grid_of(image: Any, name: str) -> Grid:
    """In millimetres, whatever the header's units. `name` is for messages."""
    x, y, z = (*image.shape, 1, 1)[:3]
    shape = (x, y, z)
    affine = np.array(image.affine, float)
    if not 0 < np.prod(shape, dtype=float) <= MOST_VOXELS:
        raise DataError(f"{name}: a grid of {shape} voxels is empty or past the limit of {MOST_VOXELS:,}")
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-15:
        raise DataError(f"{name}: its affine cannot be inverted")
    if isinstance(image, AFNIImage):
        return Grid(shape, affine, 2)
    header = nib.Nifti1Header.from_header(image.header) if not hasattr(image, "get_sform") else image.header
    (sform, sform_code), (qform, qform_code) = header.get_sform(coded=True), header.get_qform(coded=True)
    if sform_code and qform_code and not _agree(sform, qform, same_world=sform_code == qform_code):
        warn(
            "conflicting_orientation",
            f"{name}: its qform and sform disagree. The sform is used; check left and right.",
        )
    if not sform_code and not qform_code:
        warn("no_orientation", f"{name} states no orientation, so left and right are unknown.")
    affine[:3] *= {1: 1000.0, 3: 0.001}.get(int(header["xyzt_units"]) % 8, 1.0)  # metres, microns
    return Grid(shape, affine, int(sform_code or qform_code))


def _agree(sform: Floats, qform: Floats, same_world: bool) -> bool:
    if same_world:
        return bool(
            np.allclose(sform[:3, :3], qform[:3, :3], atol=0.05) and np.allclose(sform, qform, atol=1)
        )
    return bool(np.linalg.det(sform) * np.linalg.det(qform) > 0)


def volume_of(image: Any, name: str, index: int | None = None) -> Volume:
    """The scaled values of a nibabel image that holds one volume, or of its volume `index`."""
    if index is None and any(length != 1 for length in image.shape[3:]):
        raise DataError(f"{name}: one 3-D volume is needed, but its shape is {image.shape}")
    grid = grid_of(image, name)
    with _reading(name):
        chosen = (..., *np.unravel_index(index or 0, image.shape[3:])) if image.ndim > 3 else ...
        return Volume(np.asarray(image.dataobj[chosen], np.float32).reshape(grid.shape), grid)


def read_volume(path: File) -> Volume:
    """A file that holds one volume."""
    return volume_of(open_image(path), str(path))


def volume_count(image: Any, path: File) -> int:
    """Raises unless the image is 4-D."""
    if len(image.shape) < 4 or any(length != 1 for length in image.shape[4:]):
        raise DataError(f"{path}: a BOLD image must be 4-D, but its shape is {image.shape}")
    return int(image.shape[3])


def _opened(path: Path) -> Any:
    """ISA-L inflates about twice as fast as zlib."""
    return igzip.open(path) if path.suffix == ".gz" else ImageOpener(str(path))


def _has_overflowed(stored: Array) -> bool:
    """Values that wrap round lie near the lowest that the type holds. Truly negative ones begin at −1."""
    if stored.dtype.kind != "i" or stored.dtype.itemsize > 2:
        return False
    highest = np.iinfo(stored.dtype).max
    if stored.min() > -highest // 2 or stored.max() < highest // 2:
        return False
    is_small = np.abs(stored // 2) < highest // 32
    return bool(np.sum(is_small & (stored < 0)) <= 0.05 * np.sum(is_small & (stored >= 0)))


def stream_volumes(path: File) -> Iterator[Float32s]:
    """A 4-D image's volumes, scaled. Of a file, only one is in memory at a time."""
    image = open_image(path)
    slope, intercept = (image.dataobj.slope, image.dataobj.inter) if nib.is_proxy(image.dataobj) else (1, 0)
    is_mended = False
    with _reading(path):
        for stored in _stored_volumes(image):
            if intercept == 0 and _has_overflowed(stored):
                stored = stored.view(stored.dtype.str.replace("i", "u"))
                if not is_mended:
                    note(
                        "overflowed_integers",
                        f"{path.name} stores unsigned integers as signed ones, so that its brightest voxels are "
                        "negative. They are read as unsigned.",
                    )
                is_mended = True
            values = stored.astype(np.float32, order="F")
            is_scaled = (slope, intercept) != (1, 0)
            yield values * np.float32(slope) + np.float32(intercept) if is_scaled else values


def _stored_volumes(image: Any) -> Iterator[Array]:
    data, shape = image.dataobj, image.shape[:3]
    if not (nib.is_proxy(data) and isinstance(data.file_like, str)):
        values = data.get_unscaled() if nib.is_proxy(data) else data
        yield from (values[:, :, :, index].reshape(shape) for index in range(image.shape[3]))
        return
    size = int(np.prod(shape)) * data.dtype.itemsize
    with _opened(Path(data.file_like)) as file:
        file.seek(data.offset)
        for index in range(image.shape[3]):
            if len(raw := file.read(size)) < size:
                raise EOFError(f"it ends in volume {index + 1} of {image.shape[3]}")
            yield np.frombuffer(raw, data.dtype).reshape(shape, order="F")
        file.read(1)  # gzip checks its checksum at the end
