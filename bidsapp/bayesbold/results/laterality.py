"""The laterality index, (left − right) / (left + right), over a range of thresholds."""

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
