"""Each cluster's shape and latency, and whether that leaves its sign in doubt."""

from collections.abc import Sequence
from typing import Any

from bayesbold.arrays import Ints
from bayesbold.contrast.origin import Latency
from bayesbold.notices import Notice, Place, at_place
from bayesbold.refinement.area_latency import LATE_SECONDS, MAIN_SHARE, SMALLEST_AREA


def latency_columns(latencies: Sequence[Latency]) -> dict[str, list[Any]]:
    """For the table of clusters."""
    return {
        "shape": [latency.shape for latency in latencies],
        "latency": [latency.seconds for latency in latencies],
        "latency_low": [latency.low for latency in latencies],
        "latency_high": [latency.high for latency in latencies],
    }


def check_signs(
    contrast: str, members: Sequence[Ints], peaks: Sequence[Place], latencies: Sequence[Latency]
) -> list[Notice]:
    """Name the largest cluster whose sign is in doubt. Half a cycle late, a periodic response is its own opposite."""
    for voxels, peak, latency in zip(members, peaks, latencies, strict=True):
        if latency.opposite_seconds is None or len(voxels) < SMALLEST_AREA:
            continue
        text = (
            f"In the contrast '{contrast}', the area {at_place(peak)} is shown with a latency of {latency.seconds:g} "
            f"s, but the opposite sign at {latency.opposite_seconds:g} s fits as well. This design cannot tell the two "
            "apart; blocks of uneven length would."
        )
        # Only a rival with an ordinary latency casts real doubt on a main area.
        is_main = len(voxels) >= MAIN_SHARE * sum(map(len, members))
        is_in_doubt = is_main and abs(latency.opposite_seconds) < LATE_SECONDS
        return [Notice("latency_or_sign", text, "warning" if is_in_doubt else "note", peak)]
    return []
