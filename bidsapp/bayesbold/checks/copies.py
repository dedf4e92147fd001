"""Whether the same data were given twice. Their noise would count as agreement."""

import numpy as np

from bayesbold.arrays import Float32s, Floats

SHARED_NOISE = 0.4
"""Two runs' changes from volume to volume correlate near 0 in the typical voxel, even under the same events."""
SAME_SIGNS = 0.85
SAME_MAP = 0.9999
_VOXELS = 300
_FEWEST_VOLUMES = 20
_FEWEST_VOXELS = 100


def are_one_run(first: Float32s, second: Float32s, offset: int) -> bool:
    """Both are (time, voxels). `offset` is how many more volumes the second has lost at its start.

    A copy may also have been cut, so the two are compared with their starts together, and with their ends together.
    """
    voxels = slice(None, None, -(-first.shape[1] // _VOXELS))
    first_changes = np.diff(first[:, voxels], axis=0)
    second_changes = np.diff(second[:, voxels], axis=0)
    shifts = {offset, len(first) - len(second)}
    return any(_correlation(first_changes, second_changes, shift) > SHARED_NOISE for shift in shifts)


def _correlation(first: Floats, second: Floats, shift: int) -> float:
    first = first[max(shift, 0) :]
    second = second[max(-shift, 0) :]
    length = min(len(first), len(second))
    if length < _FEWEST_VOLUMES:
        return 0.0
    # Signs, so that neither a jerk of the head nor a strong response can carry the sum.
    agreement = np.median(np.mean(np.sign(first[:length] * second[:length]), axis=0))
    # Sheppard's formula turns the agreement of signs into a correlation.
    return float(np.sin(np.pi / 2 * agreement))


def copied_maps(effects: Floats) -> dict[int, int]:
    """For each map that repeats an earlier one, that one's number. `effects` is (subjects, voxels), NaN for no data."""
    shared = effects[:, np.isfinite(effects).mean(axis=0) > 0.5]
    if shared.shape[1] < _FEWEST_VOXELS:
        return {}
    # What the subjects have in common is taken out, so that a strong effect makes no twins.
    signs = np.sign(np.nan_to_num(shared - np.nanmedian(shared, axis=0)))
    is_twin = _row_correlations(signs) > SAME_SIGNS
    # A copy in other units has other signs.
    is_twin |= np.abs(_row_correlations(np.nan_to_num(shared))) > SAME_MAP
    later, earlier = np.nonzero(np.tril(is_twin, -1))
    return dict(
        sorted(zip(later[::-1].tolist(), earlier[::-1].tolist(), strict=True), key=lambda pair: pair[0])
    )


def _row_correlations(rows: Floats) -> Floats:
    centred = rows - rows.mean(axis=1, keepdims=True, dtype=float)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    correlations: Floats = centred @ centred.T
    return correlations
