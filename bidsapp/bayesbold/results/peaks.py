"""The local maxima within each cluster, and which of them look like veins."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesbold.arrays import Array
from bayesbold.evidence.cluster_test import ClusterTest
from bayesbold.fitting.fit_input import Target
from bayesbold.results.cluster_evidence import tested_columns
from bayesbold.results.clusters import Cluster, cluster_table, highest_voxel
from bayesbold.space.output import Columns, OutputSpace

RADIUS_MM = 10.0
"""A peak is the highest voxel of its cluster within this distance."""
VEIN_PERCENT = 5.0
"""Cortex hardly responds by more, for each unit of a contrast's weights. A large draining vein does."""
VEIN_RATIO = 3.0
"""To the significant voxels' median. A high field, or the scale of a brief event's regressor, raises all effects."""
_COLUMNS = ("x", "y", "z", "peak_z", "effect", "region", "structure", "vertex")


def peak_table(
    clusters: Sequence[Cluster], maps: Mapping[str, Array], target: Target, test: ClusterTest | None
) -> Columns:
    """By cluster, and within each from the highest |z| down. `test` is the one that decided, if any did."""
    numbers = []
    peaks = []
    for number, cluster in enumerate(clusters, 1):
        for peak in _local_maxima(cluster, maps["z"], target.output):
            numbers.append(number)
            peaks.append(Cluster(cluster.sign, np.array([peak]), peak))
    described = cluster_table(peaks, maps, target.output)
    table = {"cluster": numbers, **{name: described[name] for name in _COLUMNS if name in described}}
    if test:
        table |= tested_columns(peaks, target, test)
    return table | vein_column(peaks, maps, target)


def vein_column(clusters: Sequence[Cluster], maps: Mapping[str, Array], target: Target) -> Columns:
    """1 where the unsmoothed effect at a peak is too large for cortex. Only a subject's t contrast has the column."""
    contrast = target.contrast
    scale = contrast.origin.response_size
    if scale is None:
        return {}
    if not clusters:
        return {"vein_like": []}
    sizes = np.abs(target.output.volume(contrast.estimate.effect[target.voxels])) / scale
    limit = max(VEIN_PERCENT, VEIN_RATIO * float(np.median(sizes[maps["decision"] != 0])))
    return {"vein_like": [int(sizes[cluster.peak] > limit) for cluster in clusters]}


def _local_maxima(cluster: Cluster, z: Array, output: OutputSpace) -> list[tuple[int, ...]]:
    from scipy.spatial import KDTree

    points = output.points(cluster.voxels)
    heights = np.abs(z[tuple(cluster.voxels.T)])
    tree = KDTree(points)
    is_near_a_higher = np.zeros(len(points), bool)
    peaks = []
    for voxel in np.argsort(-heights, kind="stable").tolist():
        if is_near_a_higher[voxel]:
            continue
        near = np.sort(tree.query_ball_point(points[voxel], RADIUS_MM))
        if heights[near].max() == heights[voxel]:
            peaks.append(highest_voxel(z, cluster.voxels[near]))
        is_near_a_higher[near] = True
    return list(dict.fromkeys([cluster.peak, *peaks[1:]]))
