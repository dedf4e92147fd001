"""Each cluster's latency, and the notices on areas that respond late."""

from collections.abc import Sequence
from typing import Any

from bayesbold.arrays import Bools, Ints
from bayesbold.domain.clusters import connected_pieces
from bayesbold.first_level.contrast_data import ContrastData, Latency
from bayesbold.notices import Notice, Place, at_place

LATE_SECONDS = 3.0
MAIN_SHARE = 0.25
"""Late voxels get a warning if they are this share of the responding ones. Every brain has a few, in its veins."""
SMALLEST_AREA = 10


def latency_columns(latencies: Sequence[Latency]) -> dict[str, list[Any]]:
    """For the table of clusters."""
    return {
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


def check_late_areas(contrast: ContrastData, is_in_area: Bools) -> list[Notice]:
    """Name the largest late one among the areas that the search over lags has found."""
    timing = contrast.timing
    assert timing is not None
    lattice = contrast.estimate.lattice
    is_late = is_in_area & (timing.of_voxels >= LATE_SECONDS)
    if is_late.sum() < SMALLEST_AREA or has_wrong_clock(contrast):
        return []
    largest = connected_pieces(lattice, is_late)[0]
    place = contrast.anatomy.output.place_of(lattice.to_volume(is_late))
    latency = timing.of_area(largest)
    share = is_late.sum() / is_in_area.sum()
    how_many = f"{share:.0%}" if share >= 0.01 else "under 1%"
    text = (
        f"In the contrast '{contrast.contrast}', {how_many} of the responding voxels are late, and are fitted at "
        f"their own latency. The largest such area, {at_place(place)}, is {latency.seconds:g} s late "
        f"({latency.low:g} to {latency.high:g}). Veins respond late, and so does cortex beside a tumour or behind a "
        "narrowed artery, where weaker areas may be missed."
    )
    if timing.of_subject >= LATE_SECONDS:
        shift = contrast.runs[0].plan.design.onset_shift_seconds + round(latency.seconds)
        text += f" If the onsets count from after the first volume, use --set design.onset_shift_seconds={shift:g}."
    return [Notice("late_area", text, "warning" if share >= MAIN_SHARE else "note", place)]


def has_wrong_clock(contrast: ContrastData) -> bool:
    """Latencies then say nothing about the brain."""
    return any(notice.code == "wrong_clock" for notice in contrast.notices)
