"""A contrast's z map and its null maps, smoothed to several widths and brought to a variance of 1 in noise."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayesbold.arrays import Array, Float32s, Floats
from bayesbold.contrast.nulls import NullMaps
from bayesbold.domain.diffusion import Diffusion
from bayesbold.evidence.family_wise import with_signal

_MAPS_PER_TASK = 32


def map_parts(maps: Array) -> list[slice]:
    """Cut the columns of (voxels, maps) into pieces of work for threads."""
    return [slice(start, start + _MAPS_PER_TASK) for start in range(0, maps.shape[1], _MAPS_PER_TASK)]


class ScaleSpace:
    """The maps of one row.

    Attributes:
        noise_sds: (scales, voxels, 1), the sd that smoothing leaves of noise whose sd is 1.
        observed: (scales, voxels, 1), the real map.
    """

    def __init__(
        self,
        nulls: NullMaps,
        fwhms_mm: Sequence[float],
        pool: ThreadPoolExecutor,
        noise_sds: Float32s | None,
    ) -> None:
        """`noise_sds` may be those of another row with the same noise. None measures them."""
        estimate = nulls.observed
        self._nulls = nulls
        self._diffusion = Diffusion(estimate.lattice, fwhms_mm)
        self._errors = np.sqrt(estimate.variance, dtype=np.float32)[:, None]
        self._freedom = None if estimate.noise_is_known else float(np.median(estimate.degrees_of_freedom))
        self.noise_sds = self._measure_noise(pool) if noise_sds is None else noise_sds
        smoothed = np.array(list(self._diffusion.scales(estimate.effect[:, None] / self._errors)))
        self.observed: Float32s = smoothed / self.noise_sds

    def null_maps(self, part: slice) -> Iterator[list[Float32s]]:
        """At each scale, some of the null maps: without the signal and, where that differs, with it."""
        scores = self._nulls.maps[:, part] / self._errors
        freedom = self._freedom
        overlaps = self._nulls.overlaps
        # A surrogate's t leaves its own time course out of the residuals: undo that until it is smoothed.
        if freedom:
            scores *= np.sqrt(freedom / (freedom - 1 + scores**2))
        for smoothed, sd, observed in zip(
            self._diffusion.scales(scores), self.noise_sds, self.observed, strict=True
        ):
            t = smoothed / sd
            if freedom:
                # t × sqrt((freedom − 1) / (freedom − t²)), in place, since memory sets the pace here.
                factor = np.square(t)
                np.subtract(freedom, factor, out=factor)
                np.maximum(factor, 1, out=factor)
                np.divide(freedom - 1, factor, out=factor)
                t *= np.sqrt(factor, out=factor)
            yield [t] if overlaps is None else [t, with_signal(t, observed, overlaps[part])]

    def _measure_noise(self, pool: ThreadPoolExecutor) -> Float32s:
        noise = self._nulls.noise
        squares = sum(pool.map(self._squares, (noise[:, part] for part in map_parts(noise))), np.zeros(1))
        sds: Float32s = np.sqrt((squares[1:] + 1e-30) / (squares[0] + 1e-30), dtype=np.float32)
        return sds[..., None]

    def _squares(self, maps: Float32s) -> Floats:
        """(1 + scales, voxels): the sums of squares before smoothing, and at each scale."""
        scores = maps / self._errors
        scales: list[Floats] = [scores, *self._diffusion.scales(scores)]
        return np.array([np.einsum("vm,vm->v", scale, scale) for scale in scales])
