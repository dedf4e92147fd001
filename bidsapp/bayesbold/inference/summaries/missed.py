"""Finds activation that is clear without smoothing, and that a model's decision leaves out."""

import numpy as np

from bayesbold.arrays import Ints
from bayesbold.domain.clusters import connected_pieces
from bayesbold.inference.decision import Case, Decision
from bayesbold.inference.family_wise import peak_distribution
from bayesbold.notices import Notice, at_place

SMALLEST_AREA = 4


def check_missed_areas(case: Case, decision: Decision) -> list[Notice]:
    """Warn of such areas. With a threshold on the effect's size, leaving some out is the user's wish."""
    areas = [] if case.settings.decision.threshold else _missed_areas(case, decision)
    if not areas:
        return []
    lattice = case.given.data.lattice
    largest = max(areas, key=len)
    place = case.target.output.place_of(lattice.to_volume(np.isin(np.arange(lattice.size), largest)))
    text = (
        f"{case.chosen.name} marks nothing in {len(areas)} area(s) that pass a calibrated threshold without smoothing, "
        f"the largest of {len(largest)} voxels {at_place(place)}. It may have smoothed them away: compare the "
        "classical map."
    )
    return [Notice("areas_left_out", text, place=place)]


def _missed_areas(case: Case, decision: Decision) -> list[Ints]:
    """The connected sets that pass a family-wise threshold on t, and in which no voxel is significant."""
    contrast = case.target.contrast
    estimate = contrast.tested_estimate
    t = estimate.effect / np.sqrt(estimate.variance)
    null = peak_distribution(
        lambda maps: maps, contrast.nulls.draw(), estimate.variance, t, contrast.nulls.overlaps
    )
    limit = null.threshold(case.settings.decision.error_rate, np.abs(t).max())
    areas = []
    for sign in (1, -1):
        for area in connected_pieces(case.given.data.lattice, sign * t[case.target.voxels] > limit):
            if len(area) >= SMALLEST_AREA and not (decision.labels[area] == sign).any():
                areas.append(area)
    return areas
