"""Finds areas that are clear without smoothing, and that a model's decision leaves out."""

import numpy as np

from bayesbold.arrays import Array
from bayesbold.config.models import GROUP
from bayesbold.contrast.statistics import z_map
from bayesbold.decisions.decision import Case, Decision
from bayesbold.domain.clusters import connected_pieces
from bayesbold.notices import Notice, at_place, issue
from bayesbold.plugin import Map, Table
from bayesbold.results.clusters import cluster_table, numbered_clusters

OMITTED = "omitted"
NOTED_VOXELS = 4
"""A smaller area is listed too, but gets no note."""


def omitted_areas(case: Case, decision: Decision) -> tuple[list[Map], list[Table]]:
    """A map and a table of them, if there are any. With a threshold on the effect's size, the user wants some out."""
    if case.settings.decision.threshold:
        return [], []
    signs = _omitted_signs(case, decision)
    if not signs.any():
        return [], []
    target = case.target
    estimate = target.contrast.estimate
    unsmoothed = {"effect": estimate.effect, "variance": estimate.variance, "z": z_map(estimate)}
    volumes = {stat: target.output.volume(values[target.voxels]) for stat, values in unsmoothed.items()}
    volumes["decision"] = target.output.volume(signs)
    areas = numbered_clusters(volumes, target.output)
    if not areas:  # the output's grid is coarser than they are
        return [], []
    columns = cluster_table(areas, volumes, target.output)
    columns["direction"] = [target.contrast.sign_names.of(area.sign) for area in areas]
    _name_the_largest(case, decision, signs, len(areas))
    which = f"areas that pass a family-wise test of single unsmoothed voxels, and that {case.chosen.name} leaves out"
    effects = np.where(signs != 0, estimate.effect[target.voxels], 0)
    return (
        [Map(OMITTED, effects, f"The unsmoothed effect in the {which}.")],
        [Table(OMITTED, f"The {which}. Their z and effect are unsmoothed.", columns)],
    )


def _omitted_signs(case: Case, decision: Decision) -> Array:
    """+1 or −1 in the connected sets that pass a family-wise threshold on t, and in which no voxel is significant."""
    clear_signs = case.evidence.clear_signs()[case.target.voxels]
    signs = np.zeros_like(decision.labels)
    for sign in (1, -1):
        for area in connected_pieces(case.given.data.lattice, clear_signs == sign):
            if not (decision.labels[area] == sign).any():
                signs[area] = sign
    return signs


def _name_the_largest(case: Case, decision: Decision, signs: Array, count: int) -> None:
    lattice = case.given.data.lattice
    largest = connected_pieces(lattice, signs != 0)[0]
    if len(largest) < NOTED_VOXELS:
        return
    place = case.target.output.place_of(lattice.to_volume(signs != 0))
    what = "an area that is" if count == 1 else f"{count} areas that are"
    size = f"{'It' if count == 1 else 'The largest'} has {len(largest)} voxels, {at_place(place)}"
    text = f"The map of {case.chosen.name} leaves out {what} significant without smoothing. {size}."
    # An empty main map would be read as no activation at all.
    misleads = case.chosen.name in (case.settings.first_model, GROUP) and not decision.labels.any()
    issue(Notice("areas_left_out", text, "warning" if misleads else "note", place))
