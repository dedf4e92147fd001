"""Each cluster's p-value and probability, where they are its own.

Both come from the cluster test, whose areas are wider than a model's. One tested area can hold a large cluster and
many specks, and its evidence says nothing about any speck.
"""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Array, Ints
from bayesbold.decisions.decision import Decision
from bayesbold.domain.clusters import connected_pieces
from bayesbold.evidence.cluster_test import ClusterTest
from bayesbold.fitting.fit_input import Target
from bayesbold.results.clusters import Cluster
from bayesbold.space.output import Columns
from bayesbold.text import p_text


def evidence_columns(
    clusters: Sequence[Cluster], decision: Decision, target: Target, test: ClusterTest, error_rate: float
) -> Columns:
    """`p_fwe`, `p_active` and their like. `part_of` names the larger cluster that holds a shared area's evidence."""
    members = [target.output.positions[tuple(cluster.voxels.T)] for cluster in clusters]
    areas = _tested_areas(decision.labels, target, test, error_rate)
    largest_in_area: dict[int, int] = {}
    parents: list[int | None] = []
    for number, voxels in enumerate(members, 1):
        largest = largest_in_area.setdefault(int(areas[voxels[0]]), number)
        parents.append(None if largest == number else largest)

    columns: Columns = {}
    if decision.p_values is not None:
        # A part keeps the number of the area that it lies in.
        columns["p_fwe"] = [round(float(decision.p_values[voxels].min()), 6) for voxels in members]
        columns |= tested_columns(clusters, target, test)
    if decision.area_probabilities is not None:
        of_voxels = next((own.values for own in decision.maps if own.stat == "pactive"), None)
        columns["p_active"] = []
        for voxels, parent in zip(members, parents, strict=True):
            # A part is at least as likely to be real as its likeliest voxel is to respond.
            probabilities = of_voxels if parent else decision.area_probabilities
            highest = np.nan if probabilities is None else float(probabilities[voxels].max())
            # No area is certain, so rounding never gives 1.
            columns["p_active"].append(min(round(highest, 4), 0.9999))
    if "p_fwe" in columns:
        columns["p_fwe_text"] = [
            f"part of {parent}"
            if parent and not ("mass" in columns or np.isnan(p))
            else p_text(p, decision.smallest_p)
            for p, parent in zip(columns["p_fwe"], parents, strict=True)
        ]
    return columns | {"part_of": parents}


def tested_columns(clusters: Sequence[Cluster], target: Target, test: ClusterTest) -> Columns:
    """What a test that knows each voxel's best cluster says of these clusters, or peaks."""
    contrast_voxels = np.arange(target.contrast.lattice.size)[target.voxels]
    areas = [contrast_voxels[target.output.positions[tuple(cluster.voxels.T)]] for cluster in clusters]
    return test.columns([cluster.sign for cluster in clusters], areas)


def _tested_areas(labels: Array, target: Target, test: ClusterTest, error_rate: float) -> Ints:
    """For each significant voxel, the number of the area that it forms with the significant clusters of the test."""
    lattice = target.contrast.lattice
    signs = np.zeros(lattice.size, np.int8)
    signs[target.voxels] = labels
    numbers = np.zeros(lattice.size, np.int64)
    for sign, p_values in zip((1, -1), test.p_values, strict=True):
        for number, area in enumerate(
            connected_pieces(lattice, (signs == sign) | (p_values <= error_rate)), 1
        ):
            numbers[area[signs[area] == sign]] = sign * number
    return numbers[target.voxels]
