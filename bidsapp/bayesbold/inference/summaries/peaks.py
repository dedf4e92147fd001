"""The local maxima within each cluster, and which of them look like veins."""

from collections.abc import Mapping, Sequence

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Floats, Ints
from bayesbold.design.signs import sides_of
from bayesbold.inference.inputs import Target
from bayesbold.inference.summaries.clusters import Cluster, Columns, cluster_table, highest_voxel
from bayesbold.space.surface_output import AnyOutput, SurfaceOutput

RADIUS_MM = 10.0
"""A peak is the highest voxel of its cluster within this distance."""
VEIN_PERCENT = 5.0
"""Cortex hardly responds by more, for each unit of a contrast's weights. A large draining vein does."""
VEIN_RATIO = 3.0
"""To the significant voxels' median. A high field, or the scale of a brief event's regressor, raises all effects."""
_COLUMNS = ("x", "y", "z", "peak_z", "effect", "region", "structure", "vertex")


def peak_table(clusters: Sequence[Cluster], maps: Mapping[str, Array], target: Target) -> Columns:
    """By cluster, and within each from the highest |z| down."""
    numbers = []
    peaks = []
    for number, cluster in enumerate(clusters, 1):
        for peak in _local_maxima(cluster, maps["z"], target.output):
            numbers.append(number)
            peaks.append(Cluster(cluster.sign, np.array([peak]), peak))
    described = cluster_table(peaks, maps, target.output)
    table = {"cluster": numbers, **{name: described[name] for name in _COLUMNS if name in described}}
    return table | vein_column(peaks, maps, target)


def vein_column(clusters: Sequence[Cluster], maps: Mapping[str, Array], target: Target) -> Columns:
    """1 where the unsmoothed effect at a peak is too large for cortex. Only a subject's t contrast has the column."""
    contrast = target.contrast
    if not (contrast.runs and contrast.weights):
        return {}
    if not clusters:
        return {"vein_like": []}
    scale = max(sum(side.values()) for side in sides_of(contrast.weights))
    sizes = np.abs(target.output.volume(contrast.estimate.effect[target.voxels])) / scale
    limit = max(VEIN_PERCENT, VEIN_RATIO * float(np.median(sizes[maps["decision"] != 0])))
    return {"vein_like": [int(sizes[cluster.peak] > limit) for cluster in clusters]}


def _local_maxima(cluster: Cluster, z: Array, output: AnyOutput) -> list[tuple[int, ...]]:
    from scipy.spatial import KDTree

    points = _points(cluster.voxels, output)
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


def _points(voxels: Ints, output: AnyOutput) -> Floats:
    if isinstance(output, SurfaceOutput):
        return output.cortex.points[voxels[:, 0]]
    points: Floats = apply_affine(output.grid.affine, voxels)
    return points
