"""An area's shape, and its latency with an interval from the profile likelihood of its mean response."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.contrast.data import ContrastData, Row
from bayesbold.contrast.origin import Latency, Timing
from bayesbold.design.shapes import Shape
from bayesbold.domain.clusters import connected_pieces
from bayesbold.first_level.origin import FromRuns
from bayesbold.notices import Notice, at_place
from bayesbold.refinement.choice import Choice

CHI_SQUARE_95 = 3.84
LATE_SECONDS = 3.0
MAIN_SHARE = 0.25
"""Late voxels get a warning if they are this share of the responding ones. Every brain has a few, in its veins."""
SMALLEST_AREA = 10


def area_latency(rows: Sequence[Row], t_by_row: Sequence[Float32s], choice: Choice, voxels: Ints) -> Latency:
    """Under the commonest shape of its voxels. Each row has its t as (voxels, candidates)."""
    family = choice.family
    shapes: list[Shape] = ["sustained", *family.other_shapes]
    shape = max(shapes, key=lambda shape: family.having(shape)[choice.of_voxels[voxels]].sum())
    lags = family.lags[family.having(shape)]
    fine_lags = np.arange(10 * lags[0], 10 * lags[-1] + 1) / 10
    z_by_row = [
        _mean_z(row, t, choice.of_voxels, voxels)[family.having(shape)]
        for row, t in zip(rows, t_by_row, strict=True)
    ]
    # The profile is smooth, and a polynomial takes out the steps that each lag's own quiet voxels leave in it.
    degree = min(8, len(lags) - 2)
    scores = np.array([np.polynomial.Chebyshev.fit(lags, z, degree)(fine_lags) for z in z_by_row])
    # The area's sign is settled, so only a response of that sign counts for it.
    fit = np.sum(scores.clip(min=0) ** 2, axis=0)
    opposite_fit = np.sum(scores.clip(max=0) ** 2, axis=0)
    level = fit.max() - CHI_SQUARE_95
    # The interval is rounded outwards.
    within = fine_lags[ndimage.binary_dilation(fit >= level)]
    is_ambiguous = len(rows) == 1 and opposite_fit.max() > max(level, CHI_SQUARE_95)
    opposite_seconds = float(fine_lags[opposite_fit.argmax()]) if is_ambiguous else None
    return Latency(
        shape, float(fine_lags[fit.argmax()]), float(within[0]), float(within[-1]), opposite_seconds
    )


def _mean_z(row: Row, t: Float32s, chosen: Ints, voxels: Ints) -> Floats:
    """Under each candidate, the z of the voxels' mean, each voxel turned to the sign of its own estimate."""
    signs = np.sign(t[voxels, chosen[voxels]])
    # The null maps hold the noise that neighbours share, and the response's changes from trial to trial.
    null_sums = signs / np.sqrt(row.estimate.variance[voxels]) @ row.nulls.maps[voxels]
    z: Floats = signs @ t[voxels] / np.sqrt(np.mean(null_sums**2) + 1e-30)
    return z


def check_late_areas(
    contrast: ContrastData, origin: FromRuns, timing: Timing, choice: Choice
) -> list[Notice]:
    """Name the largest late one among the areas that the search over lags has found."""
    lattice = contrast.lattice
    is_in_area = choice.is_in_area
    is_late = (
        is_in_area & choice.family.having("sustained")[choice.of_voxels] & (timing.of_voxels >= LATE_SECONDS)
    )
    if is_late.sum() < SMALLEST_AREA or has_wrong_clock(contrast):
        return []
    largest = connected_pieces(lattice, is_late)[0]
    place = contrast.anatomy.output.place_of(lattice.to_volume(is_late))
    latency = timing.of_area(largest)
    share = is_late.sum() / is_in_area.sum()
    how_many = f"{share:.0%}" if share >= 0.01 else "under 1%"
    text = (
        f"In the contrast '{origin.contrast.name}', {how_many} of the responding voxels are late, and are fitted at "
        f"their own latency. The largest such area, {at_place(place)}, is {latency.seconds:g} s late "
        f"({latency.low:g} to {latency.high:g}). Veins respond late, and so does cortex beside a tumour or behind a "
        "narrowed artery, where weaker areas may be missed."
    )
    if timing.of_subject >= LATE_SECONDS:
        shift = origin.runs[0].plan.design.onset_shift_seconds + round(timing.of_subject)
        text += f" If the onsets count from after the first volume, use --set design.onset_shift_seconds={shift:g}."
    return [Notice("late_area", text, "warning" if share >= MAIN_SHARE else "note", place)]


def has_wrong_clock(contrast: ContrastData) -> bool:
    """Latencies then say nothing about the brain."""
    return any(notice.code == "wrong_clock" for notice in contrast.notices)
