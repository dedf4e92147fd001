"""A family-wise test of cluster mass on the classical map, at several scales at once. It needs no model.

Breathing and motion raise or spread whole maps, and such noise makes far larger clusters than a true area does. So
each map, real or null, is judged against its own median and spread. That view is blind to activation that fills the
mask, which a second test on the plain maps finds. A third tests each voxel's height, for an area that is too small to
have much mass. The three share the error rate.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesbold.arrays import Array, Bools, Float32s, Floats, Ints
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData
from bayesbold.domain import Domain
from bayesbold.domain.clusters import Clusters, find_clusters
from bayesbold.domain.diffusion import dilated
from bayesbold.evidence.family_wise import NullDistribution, pareto_tail
from bayesbold.evidence.scale_space import ScaleSpace, map_parts
from bayesbold.robust import standardised
from bayesbold.space.output import Columns

FWHMS_MM = (0.0, 4.0, 6.0)
FORMING_Z = 3.1
MINOR_SHARE = 0.125
"""The share of the error rate that goes to the test on the plain maps, and again to the test of each voxel."""
_MOST_STEPS = 3
_SMALLEST_UNIT = 0.5
"""Of cluster mass. In a small mask, most null maps have no cluster."""
_LIGHTEST_TAIL = 0.25
_NO_SHARE = 1e-12


@dataclass(frozen=True)
class ClusterTest:
    """A test that is family-wise over the brain, both signs and all scales."""

    p_values: Floats
    """(2, voxels): of the best positive cluster that holds the voxel, and of the best negative one; else 1."""
    z: Floats
    """The classical statistic at the finest scale."""
    typical_error: float = 1.0
    """The median standard error."""
    smallest_p: float = 0.0
    """The floor that the number of null maps sets."""
    beyond_nulls: Floats | float = 1.0
    """(2, voxels): how much rarer the cluster is than the largest in any null map, by extrapolation; at most 1."""
    widest_mm: float = FWHMS_MM[-1]

    @property
    def extrapolated_p_values(self) -> Floats:
        """They tell an overwhelming area from one that just reaches the floor. No error rate rests on them."""
        return np.where(self.p_values < 1, self.p_values * self.beyond_nulls, 1)

    @property
    def p_value(self) -> float:
        """The p-value for there being any signal at all."""
        return float(self.p_values.min())

    @property
    def description(self) -> str:
        """Completes "Connected candidates are kept if they touch …"."""
        return (
            f"a cluster of the classical map, at a FWHM of up to {self.widest_mm:g} mm, whose mass is significant, "
            "or a voxel that is significant by itself"
        )

    def columns(self, signs: Sequence[int], areas: Sequence[Ints]) -> Columns:
        """What the test adds to a table of these sets of voxels."""
        return {}

    def at(self, voxels: Ints | slice) -> "ClusterTest":
        """The same test, for some of the voxels."""
        return ClusterTest(self.p_values[:, voxels], self.z[voxels], self.typical_error)


def cluster_tests(
    contrasts: Iterable[ContrastData], settings: InferenceSettings, fwhms_mm: Sequence[float] = FWHMS_MM
) -> list[ClusterTest]:
    """One for each contrast, family-wise over them too. They share their noise, and their null maps' order."""
    observed = []
    null_parts = []
    typical_errors = []
    noise_sds = None
    with ThreadPoolExecutor(settings.threads) as pool:
        for contrast in contrasts:
            spaces = []
            for row in contrast.rows:
                spaces.append(ScaleSpace(row.nulls, fwhms_mm, pool, noise_sds))
                noise_sds = spaces[-1].noise_sds
            statistic = _Statistic(contrast, spaces)
            null_parts.append(list(pool.map(statistic.null_clusters, map_parts(contrast.nulls.maps))))
            observed.append(statistic.observed())
            typical_errors.append(float(np.median(contrast.rows[0].estimate.variance)) ** 0.5)
    domain = contrast.lattice
    null_masses = [np.concatenate([part.masses for part in parts], axis=-1) for parts in null_parts]
    relative_masses, plain_masses = np.max(null_masses, axis=0)
    relative_maps, plain_maps = zip(*observed, strict=True)

    # A minor share must leave room for its smallest p.
    error_share = contrast.nulls.error_share
    error_rate = error_share * settings.decision.error_rate
    smallest_p = 1 / (plain_masses.shape[-1] + 1)
    plain_share = min(1.0, max(MINOR_SHARE, smallest_p / error_rate))
    voxel_share = plain_share if 3 * plain_share <= 1 else _NO_SHARE
    relative_share = max(1 - plain_share - voxel_share, _NO_SHARE)

    relative_p, relative_beyond = _p_values(domain, relative_maps, relative_masses)
    relative_p = _stepped_down(
        domain, relative_maps, relative_p, null_parts, error_rate * relative_share + 1e-12
    )
    plain_p, plain_beyond = _p_values(domain, plain_maps, plain_masses)
    p_values = np.minimum(plain_p / plain_share, relative_p / relative_share)

    finest_maps = [scales[:1] for scales in plain_maps]
    peaks = np.max([np.concatenate([part.peaks for part in parts], axis=-1) for parts in null_parts], axis=0)
    voxel_p, voxel_beyond = _p_values(domain, finest_maps, peaks, of_voxels=True)
    # The maps with signal only guard against there being none at all, which a cluster may have settled.
    unguarded_p, _ = _p_values(domain, finest_maps, peaks[:, :1], of_voxels=True)
    voxel_p = np.minimum(voxel_p / voxel_share, np.maximum(unguarded_p / voxel_share, p_values.min()))
    p_values = np.minimum(p_values, voxel_p) / error_share

    finest_z = [scales[0][:, 0] for scales in plain_maps]
    floor = round(smallest_p / (max(plain_share, relative_share) * error_share), 9)
    beyond = np.min([relative_beyond, plain_beyond, voxel_beyond], axis=0)
    tests = zip(p_values.clip(max=1).round(9), finest_z, typical_errors, beyond, strict=True)
    return [ClusterTest(p, z, error, floor, rarity, fwhms_mm[-1]) for p, z, error, rarity in tests]


def piece_p_values(labels: Array, p_values: Floats, domain: Domain) -> Floats:
    """Give each connected piece of the labelled voxels the smallest p within it, and every other voxel 1."""
    pieces = find_clusters(domain, labels[:, None], 0.5)
    smallest = np.ones(len(pieces.voxels))
    np.minimum.at(smallest, pieces.labels, p_values[pieces.voxels])
    piece_p = np.ones(domain.size)
    piece_p[pieces.voxels] = smallest[pieces.labels]
    return piece_p


class _NullPart(NamedTuple):
    """What the test keeps of some of the null maps."""

    masses: Floats
    """The largest cluster's, as (view, scale, without and with signal, map)."""
    clusters: list[Clusters]
    """At each scale, those of the relative view without signal."""
    peaks: Floats
    """The highest voxel's excess in the plain view, as (finest scale, without and with signal, map)."""


def _stepped_down(
    domain: Domain,
    maps: Sequence[Sequence[Float32s]],
    p_values: Floats,
    nulls: Sequence[Sequence[_NullPart]],
    level: float,
) -> Floats:
    """Holm's step: test the rest again, against null maps without the areas that have passed.

    A response that varies from trial to trial leaves its own pattern in the null maps, where a large area would
    otherwise hide every smaller one.
    """
    for _ in range(_MOST_STEPS):
        has_passed = p_values <= level
        if not has_passed.any():
            break
        settled = dilated(domain, np.ascontiguousarray(np.any(has_passed, axis=1).T), 1).T
        masses = np.max([_masses_outside(*pair) for pair in zip(settled, nulls, strict=True)], axis=0)
        # No later area can be surer than the step that opened its way.
        retested = np.maximum(_p_values(domain, maps, masses[:, None])[0], p_values[has_passed].max())
        p_values = np.minimum(p_values, retested)
        if np.array_equal(p_values <= level, has_passed):
            break
    return p_values


def _masses_outside(settled: Bools, nulls: Sequence[_NullPart]) -> Floats:
    """(scales, maps): the largest cluster's in each of one contrast's null maps, beside these voxels."""
    by_part = [[scale.largest(part.masses.shape[-1], settled) for scale in part.clusters] for part in nulls]
    masses: Floats = np.concatenate(by_part, axis=-1)
    return masses


View = Callable[[Float32s], Float32s]
_VIEWS: tuple[View, ...] = (standardised, lambda maps: maps)


class _Statistic:
    """A t contrast's signed z; or an F contrast's, from the squares of its uncorrelated rows."""

    def __init__(self, contrast: ContrastData, spaces: Sequence[ScaleSpace]) -> None:
        self._domain = contrast.lattice
        self._is_signed = contrast.is_signed
        self._spaces = spaces

    def observed(self) -> list[list[Float32s]]:
        """The real map, by view and scale."""
        rows_by_scale = list(zip(*(space.observed for space in self._spaces), strict=True))
        return [[self._joined(view, rows) for rows in rows_by_scale] for view in _VIEWS]

    def null_clusters(self, part: slice) -> _NullPart:
        """Cluster some of the null maps, in each view and at each scale."""
        masses = []
        kept = []
        peaks: list[list[Floats]] = []
        for kinds_by_row in zip(*(space.null_maps(part) for space in self._spaces), strict=True):
            rows_by_kind = list(zip(*kinds_by_row, strict=True))
            map_count = rows_by_kind[0][0].shape[1]
            by_view = [[self._clusters(view, rows) for rows in rows_by_kind] for view in _VIEWS]
            masses.append([[clusters.largest(map_count) for clusters in by_kind] for by_kind in by_view])
            kept.append(by_view[0][0])
            if not peaks:
                peaks.append([clusters.apart().largest(map_count) for clusters in by_view[1]])
        return _NullPart(np.array(masses).swapaxes(0, 1), kept, np.array(peaks))

    def _clusters(self, view: View, rows: Sequence[Float32s]) -> Clusters:
        return find_clusters(self._domain, self._joined(view, rows), FORMING_Z)

    def _joined(self, view: View, rows: Sequence[Float32s]) -> Float32s:
        viewed = [view(row) for row in rows]
        return viewed[0] if self._is_signed else _z_of_squares(viewed)


def joined_rows(rows: Sequence[Float32s]) -> Float32s:
    """One row's signed z as it is, or one z for the squares of several."""
    return rows[0] if len(rows) == 1 else _z_of_squares(rows)


def _z_of_squares(rows: Sequence[Float32s]) -> Float32s:
    # Wilson and Hilferty's cube root makes a χ² nearly normal.
    mean_square = np.mean([row**2 for row in rows], axis=0)
    variance = 2 / (9 * len(rows))
    z: Float32s = np.maximum(np.cbrt(mean_square) - (1 - variance), 0) / variance**0.5
    return z


def _p_values(
    domain: Domain, contrasts: Sequence[Sequence[Float32s]], null_masses: Floats, of_voxels: bool = False
) -> tuple[Floats, Floats]:
    """The p-values, and `ClusterTest.beyond_nulls`; both (contrasts, 2, voxels).

    Masses at different scales are compared in units of their nulls' 90th percentile. With
    `of_voxels`, each voxel is a cluster of its own.
    """
    units = np.maximum(np.quantile(null_masses[:, 0], 0.9, axis=1), _SMALLEST_UNIT)
    maxima = (null_masses / units[:, None, None]).max(axis=0)
    strengths = np.zeros((len(contrasts), 2, domain.size))
    for scales, strength in zip(contrasts, strengths, strict=True):
        for z, unit in zip(scales, units, strict=True):
            clusters = find_clusters(domain, z, FORMING_Z)
            clusters = clusters.apart() if of_voxels else clusters
            is_negative = (z[clusters.voxels, 0] < 0).astype(int)
            np.maximum.at(strength, (is_negative, clusters.voxels), clusters.masses / unit)
    _, shape = pareto_tail(maxima[0], _SMALLEST_UNIT)
    excess = np.maximum(strengths / max(maxima[0].max(), 1), 1)
    beyond_nulls = excess ** (-1 / max(shape, _LIGHTEST_TAIL))
    return NullDistribution(maxima[0], maxima[-1]).p_values(strengths), beyond_nulls
