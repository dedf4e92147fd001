"""A family-wise threshold on the posterior z, from null maps passed through the fitted smoother."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats

_MAPS_PER_TASK = 64


@dataclass(frozen=True)
class Calibration:
    """The null distribution of a map's maximum."""

    null_peaks: Floats
    """The largest |z| of each null map."""

    def threshold(self, error_rate: float) -> float:
        """Noise passes it with at most this chance, if the real map is exchangeable with the null ones."""
        rank = int(error_rate * (len(self.null_peaks) + 1) + 1e-9)
        return float(np.sort(self.null_peaks)[-rank]) if rank else np.inf

    def p_value(self, peak: float) -> float:
        return float((1 + np.sum(self.null_peaks >= peak)) / (1 + len(self.null_peaks)))


def calibrate(
    smoother: Callable[[Floats], Floats], nulls: Floats, variance: Floats, threads: int = 1
) -> Calibration:
    """`nulls` is (voxels, maps), and `variance` is the posterior's."""
    scale = (1 / np.sqrt(variance)).astype(np.float32)[:, None]

    def peaks(start: int) -> Floats:
        largest: Floats = np.abs(smoother(nulls[:, start : start + _MAPS_PER_TASK]) * scale).max(axis=0)
        return largest

    with ThreadPoolExecutor(threads) as pool:
        return Calibration(np.concatenate(list(pool.map(peaks, range(0, nulls.shape[1], _MAPS_PER_TASK)))))
