"""The tables that go with every decision."""

from collections.abc import Mapping, Sequence

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Ints
from bayesbold.config.steps import InferenceSettings
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.first_level.time_courses import cluster_courses, evoked_responses, mean_courses
from bayesbold.inference.cluster_test import cluster_test
from bayesbold.inference.decision import Decision
from bayesbold.inference.inputs import Target
from bayesbold.inference.summaries.clusters import cluster_table, numbered_clusters
from bayesbold.inference.summaries.evidence import evidence_columns
from bayesbold.inference.summaries.latency import check_signs, latency_columns
from bayesbold.inference.summaries.laterality import MIDLINE_GAP_MM, laterality_table
from bayesbold.inference.summaries.peaks import RADIUS_MM, peak_table, vein_column
from bayesbold.notices import issue
from bayesbold.plugin import Map, Table
from bayesbold.sampler import Posterior
from bayesbold.space.surface_output import AnyOutput, SurfaceOutput

MOST_SUBJECT_COLUMNS = 20
MOST_COURSES = 6
_TABLED_MAPS = ("decision", "z", "effect", "variance")


def region_tables(
    maps: Sequence[Map], decision: Decision, target: Target, settings: InferenceSettings
) -> list[Table]:
    """The clusters, their peaks, their time courses or their subjects, and the laterality."""
    contrast = target.contrast
    output = target.output
    volumes = {own.stat: output.volume(own.values) for own in maps if own.stat in _TABLED_MAPS}
    clusters = numbered_clusters(volumes, output)
    columns = cluster_table(clusters, volumes, output)
    if decision.p_values is not None or decision.area_probabilities is not None:
        test = cluster_test(contrast, settings)
        columns |= evidence_columns(clusters, decision, target, test, settings.decision.error_rate)

    # From the output grid to the fit's voxels, and from those to the contrast's own.
    contrast_voxels = np.arange(contrast.estimate.lattice.size)[target.voxels]
    members = [contrast_voxels[output.positions[tuple(cluster.voxels.T)]] for cluster in clusters]
    if contrast.timing:
        latencies = [contrast.timing.of_area(np.unique(voxels)) for voxels in members]
        columns |= latency_columns(latencies)
        peaks = [
            (round(x), round(y), round(z)) for x, y, z in zip(*(columns[axis] for axis in "xyz"), strict=True)
        ]
        issue(*check_signs(contrast.contrast, members, peaks, latencies))
        volumes["latency"] = output.volume(contrast.timing.of_voxels[target.voxels])
    columns["direction"] = [contrast.sign_names.of(cluster.sign) for cluster in clusters]
    columns |= vein_column(clusters, volumes, target)
    tables = [
        Table(
            "clusters",
            "Clusters of significant voxels, with the effect's 95% interval at each peak.",
            columns,
        ),
        Table(
            "peaks",
            f"Each voxel whose |z| is the highest of its cluster within {RADIUS_MM:g} mm.",
            peak_table(clusters, volumes, target),
        ),
    ]
    if contrast.runs and members:
        tables += _course_tables(contrast, members[:MOST_COURSES])
    if contrast.subject_effects:
        description = (
            "Each subject's mean effect in each cluster. Choosing clusters by their effect inflates it."
        )
        tables.append(
            Table("subjects", description, contrast.subject_effects(members[:MOST_SUBJECT_COLUMNS]))
        )
    return tables + _laterality(volumes, target)


def _course_tables(contrast: ContrastData, members: Sequence[Ints]) -> list[Table]:
    description = (
        "Each main cluster's mean signal less drift and confounds, and its fitted response, in percent."
    )
    courses = mean_courses(contrast.runs, members)
    tables = [Table("timecourses", description, cluster_courses(contrast.runs, courses))]
    if evoked := evoked_responses(contrast.runs, courses, contrast.weights):
        description = "The same signal and fit, averaged around the onsets of the contrast's conditions."
        tables.append(Table("evoked", description, evoked))
    return tables


def _laterality(volumes: Mapping[str, Array], target: Target) -> list[Table]:
    output = target.output
    counted = output.mask if output.laterality_mask is None else output.mask & output.laterality_mask
    if isinstance(output, SurfaceOutput):
        if len(output.layout.vertex_counts) < 2:
            return []
        # A vertex belongs to its hemisphere, however near to the midline it lies.
        rightwards_mm = 2 * MIDLINE_GAP_MM * output.layout.sides()[counted]
    elif output.midline is None:
        return []
    else:
        points = apply_affine(output.grid.affine, np.argwhere(counted))
        rightwards_mm = points @ output.midline[:3] + output.midline[3]
    latency = volumes["latency"][counted] if "latency" in volumes else None
    z, labels = volumes["z"][counted], volumes["decision"][counted]
    columns, notices = laterality_table(z, labels, rightwards_mm, latency)
    issue(*notices)
    if not target.contrast.rows:
        negative, _ = laterality_table(-z, -labels, rightwards_mm, latency)
        columns |= {f"{name}_negative": cells for name, cells in negative.items() if name != "selection"}
    where = ", ".join(target.contrast.anatomy.images.laterality_regions) or "the whole brain"
    return [Table("laterality", f"(left − right) / (left + right), of voxel counts in {where}.", columns)]


def trace_tables(posterior: Posterior) -> list[Table]:
    """The draws of the scalar parameters, if there are any."""
    if not posterior.scalars:
        return []
    traces = {name: scalar.trace.ravel().tolist() for name, scalar in posterior.scalars.items()}
    points_per_chain = len(next(iter(traces.values()))) // posterior.chains
    chains = np.repeat(1 + np.arange(posterior.chains), points_per_chain)
    return [
        Table(
            "traces", "Evenly thinned draws of the scalar parameters.", {"chain": chains.tolist(), **traces}
        )
    ]


def with_world_columns(table: Table, output: AnyOutput) -> Table:
    """Add `x`, `y` and `z` in mm to a model's table that has voxel indices."""
    if table.position is None or isinstance(output, SurfaceOutput):
        return table
    voxels = np.array([table.columns[name] for name in table.position], float).T.reshape(-1, 3)
    world = dict(zip("xyz", output.world(voxels).T.tolist(), strict=True))
    return Table(table.name, table.description, {**table.columns, **world})
