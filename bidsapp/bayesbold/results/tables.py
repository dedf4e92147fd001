"""The tables that go with every decision."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesbold.arrays import Array, Bools
from bayesbold.decisions.decision import Decision
from bayesbold.evidence.evidence import Evidence
from bayesbold.first_level.origin import from_runs
from bayesbold.fitting.fit_input import Target
from bayesbold.notices import issue
from bayesbold.plugin import Map, Table
from bayesbold.results.cluster_evidence import evidence_columns
from bayesbold.results.clusters import cluster_table, numbered_clusters
from bayesbold.results.latency import check_signs, latency_columns
from bayesbold.results.laterality import LEAST_PROBABILITY, laterality_interval, laterality_table
from bayesbold.results.peaks import RADIUS_MM, peak_table, vein_column
from bayesbold.sampler import Posterior
from bayesbold.space.output import Columns, OutputSpace

_TABLED_MAPS = ("decision", "z", "effect", "variance", "testz", "pactive")


def region_tables(maps: Sequence[Map], decision: Decision, target: Target, evidence: Evidence) -> list[Table]:
    """The clusters, their peaks, their time courses or their subjects, and the laterality."""
    contrast = target.contrast
    output = target.output
    volumes = {own.stat: output.volume(own.values) for own in maps if own.stat in _TABLED_MAPS}
    clusters = numbered_clusters(volumes, output)
    columns = cluster_table(clusters, volumes, output)
    test = evidence.cluster_test if decision.p_values is not None else None
    if decision.p_values is not None or decision.area_probabilities is not None:
        error_rate = evidence.settings.decision.error_rate
        columns |= evidence_columns(clusters, decision, target, evidence.cluster_test, error_rate)

    # From the output grid to the fit's voxels, and from those to the contrast's own.
    contrast_voxels = np.arange(contrast.lattice.size)[target.voxels]
    members = [contrast_voxels[output.positions[tuple(cluster.voxels.T)]] for cluster in clusters]
    if (origin := from_runs(contrast)) and origin.timing:
        latencies = [origin.timing.of_area(np.unique(voxels)) for voxels in members]
        columns |= latency_columns(latencies)
        peaks = [
            (round(x), round(y), round(z)) for x, y, z in zip(*(columns[axis] for axis in "xyz"), strict=True)
        ]
        issue(*check_signs(origin.contrast.name, members, peaks, latencies))
        volumes["latency"] = output.volume(origin.timing.of_voxels[target.voxels])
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
            peak_table(clusters, volumes, target, test),
        ),
    ]
    return tables + contrast.origin.cluster_tables(members) + _laterality(volumes, target)


def _laterality(volumes: Mapping[str, Array], target: Target) -> list[Table]:
    output = target.output
    counted = output.mask if output.laterality_mask is None else output.mask & output.laterality_mask
    rightwards_mm = output.rightwards_mm(counted)
    if rightwards_mm is None:
        return []
    latency = volumes["latency"][counted] if "latency" in volumes else None
    z, labels = volumes["z"][counted], volumes["decision"][counted]
    columns, notices = laterality_table(z, labels, rightwards_mm, latency)
    issue(*notices)
    columns |= _interval_columns(columns, volumes, counted, output, 1)
    if target.contrast.is_signed:
        negative, _ = laterality_table(-z, -labels, rightwards_mm, latency)
        negative |= _interval_columns(negative, volumes, counted, output, -1)
        columns |= {f"{name}_negative": cells for name, cells in negative.items() if name != "selection"}
    whole = "the whole brain" if output.laterality_mask is None else "the brain without the cerebellum"
    where = ", ".join(target.contrast.anatomy.images.laterality_regions) or whole
    return [Table("laterality", f"(left − right) / (left + right), of voxel counts in {where}.", columns)]


def _interval_columns(
    table: Columns, volumes: Mapping[str, Array], counted: Bools, output: OutputSpace, sign: int
) -> Columns:
    """For the table's first row, where there is a calibrated probability."""
    if "pactive" not in volumes:
        return {}
    distances = np.zeros(counted.shape)
    distances[counted] = output.rightwards_mm(counted)
    is_likely = counted & (volumes["pactive"] > LEAST_PROBABILITY) & (sign * volumes["effect"] > 0)
    pieces = [tuple(piece.T) for piece in output.pieces(is_likely)]
    index, *others = table["laterality_index"]
    low, high = laterality_interval(
        [(volumes["pactive"][piece], distances[piece]) for piece in pieces], index
    )
    return {
        "laterality_low": [low, *[np.nan] * len(others)],
        "laterality_high": [high, *[np.nan] * len(others)],
    }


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


def with_world_columns(table: Table, output: OutputSpace) -> Table:
    """Add `x`, `y` and `z` in mm to a model's table that has voxel indices."""
    if table.position is None:
        return table
    voxels = np.array([table.columns[name] for name in table.position], float).T.reshape(-1, 3)
    return Table(table.name, table.description, {**table.columns, **output.world_columns(voxels)})
