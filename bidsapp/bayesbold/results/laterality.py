"""The laterality index, (left − right) / (left + right), over a range of thresholds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.notices import Notice
from bayesbold.space.output import MIDLINE_GAP_MM

UNEVEN_DATA = 0.7
"""One side lacks data if it has less than this share of the other's voxels."""
UNEVEN_SECONDS = 2.5
_FEWEST_TIMED_VOXELS = 5
_MANY_LATE = 0.1
LEAST_PROBABILITY = 0.1
"""Voxels under it are left out of the interval. They are many, and lie evenly on both sides."""
UNSEEN_PER_DOUBT = 0.4
"""The voxels that a side is expected to hide, for each unit of the map's variance. The scoreboard chose it."""
_LEVELS = np.linspace(0.005, 0.995, 100)
_DRAWS = 2000


def laterality_table(
    z: Floats, is_active: Floats, rightwards_mm: Floats, latency: Floats | None = None
) -> tuple[dict[str, list[Any]], list[Notice]]:
    """First the significant voxels, then those whose z exceeds each tenth of the peak. All voxels must have data.

    Where the index is no fair comparison of the sides, its column `caveat` says why, and so does a notice.
    """
    sides = {"left": rightwards_mm < -MIDLINE_GAP_MM, "right": rightwards_mm > MIDLINE_GAP_MM}
    thresholds = np.linspace(0.1, 0.9, 9) * (z.max() if z.max(initial=0) > 0 else np.nan)
    selections = [is_active > 0, *(z > threshold for threshold in thresholds)]
    left = [int((chosen & sides["left"]).sum()) for chosen in selections]
    right = [int((chosen & sides["right"]).sum()) for chosen in selections]

    late_side = "" if latency is None or not latency.size else _late_side(sides, is_active > 0, latency)
    lacking_side = _lacking_side(sides)
    caveat = "; ".join(filter(None, [lacking_side, late_side]))
    notices = []
    if caveat:
        text = f"The laterality index may understate one side, since {caveat}. Do not take it at face value."
        # A few late voxels on the quiet side are more likely a vein than a late hemisphere.
        late_share = (
            0 if latency is None or not late_side else np.mean(latency[is_active > 0] >= UNEVEN_SECONDS)
        )
        is_grave = lacking_side or late_share >= _MANY_LATE
        notices.append(Notice("uneven_sides", text, "warning" if is_grave else "note"))
    columns: dict[str, list[Any]] = {
        "selection": [
            "marked active",
            *("n/a" if np.isnan(limit) else f"z > {limit:.2f}" for limit in thresholds),
        ],
        "z_threshold": [np.nan, *thresholds],
        "left_voxels": left,
        "right_voxels": right,
        "laterality_index": [
            (a - b) / (a + b) if a + b else np.nan for a, b in zip(left, right, strict=True)
        ],
        "caveat": [caveat or "n/a"] * len(selections),
    }
    return columns, notices


def laterality_interval(areas: Sequence[tuple[Floats, Floats]], index: float) -> tuple[float, float]:
    """A 95% interval for the index of the voxels that truly respond, widened to hold `index`.

    Each area has its voxels' probabilities of a response, and their distances from the midline. An area is real or
    not as a whole, and its border moves as a whole. So each draw cuts each area at one level of its own.
    """
    counts = np.zeros((len(areas), len(_LEVELS), 2), np.int32)
    for own, (probabilities, rightwards_mm) in zip(counts, areas, strict=True):
        for side, is_on_side in enumerate([rightwards_mm < -MIDLINE_GAP_MM, rightwards_mm > MIDLINE_GAP_MM]):
            own[:, side] = is_on_side.sum() - np.searchsorted(np.sort(probabilities[is_on_side]), _LEVELS)
    rng = np.random.Generator(np.random.PCG64(0))
    levels = rng.integers(len(_LEVELS), size=(_DRAWS, len(areas)))
    left, right = counts[np.arange(len(areas)), levels].sum(axis=1).T
    if np.isnan(index) or not (left + right).any():
        return np.nan, np.nan
    # The more of a map is in doubt, the more may lie unseen on either side.
    doubt = sum(probabilities @ (1 - probabilities) for probabilities, _ in areas)
    unseen_left, unseen_right = rng.exponential(UNSEEN_PER_DOUBT * doubt, (2, _DRAWS))
    # A few voxels say little of a side, so their counts are taken as a sample.
    shares = rng.beta(left + unseen_left + 0.5, right + unseen_right + 0.5)
    low, high = np.quantile(2 * shares - 1, [0.025, 0.975])
    return min(float(low), index), max(float(high), index)


def _lacking_side(sides: dict[str, Bools]) -> str:
    counts = {side: int(voxels.sum()) for side, voxels in sides.items()}
    fewer, more = sorted(counts, key=counts.__getitem__)
    if counts[fewer] >= UNEVEN_DATA * counts[more]:
        return ""
    if not counts[fewer]:
        return f"the {fewer} side has no data"
    return f"the {fewer} side has data in {counts[fewer]:,} voxels, and the {more} in {counts[more]:,}"


def _late_side(sides: dict[str, Bools], is_active: Bools, latency: Floats) -> str:
    """A side with hardly a significant voxel has the latency at which it was fitted."""
    typical = {}
    for side, voxels in sides.items():
        own = latency[voxels & is_active]
        typical[side] = float(np.median(own if len(own) >= _FEWEST_TIMED_VOXELS else latency))
    earlier, later = sorted(typical, key=typical.__getitem__)
    # Responses commonly come a little early, which does not make the other side late.
    if typical[later] - max(typical[earlier], 0) < UNEVEN_SECONDS:
        return ""
    return f"the {later} side responds {typical[later]:g} s late"
