"""A family-wise test of cluster mass on the classical map, at several scales at once. It needs no model.

Breathing and motion raise or spread whole maps, and such noise makes far larger clusters than a true area does. So
each map, real or null, is judged against its own median and spread. That view is blind to activation that fills the
mask, which a second test on the plain maps finds. The two share the error rate.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.config.steps import InferenceSettings
from bayesbold.domain import Domain
from bayesbold.domain.clusters import find_clusters, largest_masses
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.inference.family_wise import NullDistribution
from bayesbold.inference.scale_space import ScaleSpace, map_parts
from bayesbold.robust import standardised

FWHMS_MM = (0.0, 4.0, 6.0)
FORMING_Z = 3.1
PLAIN_SHARE = 0.2
"""The share of the error rate that goes to the test on the plain maps."""
_SMALLEST_UNIT = 0.5
"""Of cluster mass. In a small mask, most null maps have no cluster."""


@dataclass(frozen=True)
class ClusterTest:
    """A test that is family-wise over the brain, both signs and all scales."""

    p_values: Floats
    """(2, voxels): of the best positive cluster that holds the voxel, and of the best negative one; else 1."""
    z: Floats
    """The classical statistic at the finest scale."""
    typical_error: float = 1.0
    """The median standard error."""

    @property
    def p_value(self) -> float:
        """The p-value for there being any signal at all."""
        return float(self.p_values.min())

    def at(self, voxels: Ints | slice) -> "ClusterTest":
        """The same test, for some of the voxels."""
        return ClusterTest(self.p_values[:, voxels], self.z[voxels], self.typical_error)


_tests: WeakKeyDictionary[ContrastData, ClusterTest] = WeakKeyDictionary()


def cluster_test(contrast: ContrastData, settings: InferenceSettings) -> ClusterTest:
    """Test one contrast. Its models share the result."""
    if contrast not in _tests:
        (_tests[contrast],) = joint_cluster_tests([contrast], settings)
    return _tests[contrast]


def joint_cluster_tests(
    contrasts: Iterable[ContrastData], settings: InferenceSettings, fwhms_mm: Sequence[float] = FWHMS_MM
) -> list[ClusterTest]:
    """Test several contrasts, family-wise over them too. They share their noise, and their null maps' order."""
    observed = []
    null_masses = []
    typical_errors = []
    noise_sds = None
    with ThreadPoolExecutor(settings.threads) as pool:
        for contrast in contrasts:
            rows = contrast.rows or [contrast]
            spaces = []
            for row in rows:
                spaces.append(ScaleSpace(row, fwhms_mm, pool, noise_sds))
                noise_sds = spaces[-1].noise_sds
            statistic = _Statistic(contrast, spaces)
            parts = pool.map(statistic.null_masses, map_parts(rows[0].nulls.draw()))
            null_masses.append(np.concatenate(list(parts), axis=-1))
            observed.append(statistic.observed())
            typical_errors.append(float(np.median(contrast.estimate.variance)) ** 0.5)
    domain = contrast.estimate.lattice
    relative_masses, plain_masses = np.max(null_masses, axis=0)
    relative_maps, plain_maps = zip(*observed, strict=True)

    # The plain view's share must leave room for its smallest p.
    smallest_p = (1 + 1e-9) / (plain_masses.shape[-1] + 1)
    error_share = contrast.nulls.error_share
    plain_share = min(1.0, max(PLAIN_SHARE, smallest_p / (error_share * settings.decision.error_rate)))
    relative_p = _p_values(domain, relative_maps, relative_masses) / max(1 - plain_share, 1e-9)
    plain_p = _p_values(domain, plain_maps, plain_masses) / plain_share
    p_values = (np.minimum(plain_p, relative_p) / error_share).clip(max=1).round(9)
    finest_z = [scales[0][:, 0] for scales in plain_maps]
    return [ClusterTest(*parts) for parts in zip(p_values, finest_z, typical_errors, strict=True)]


View = Callable[[Float32s], Float32s]
_VIEWS: tuple[View, ...] = (standardised, lambda maps: maps)


class _Statistic:
    """A t contrast's signed z; or an F contrast's, from the squares of its uncorrelated rows."""

    def __init__(self, contrast: ContrastData, spaces: Sequence[ScaleSpace]) -> None:
        self._domain = contrast.estimate.lattice
        self._is_signed = not contrast.rows
        self._spaces = spaces

    def observed(self) -> list[list[Float32s]]:
        """The real map, by view and scale."""
        rows_by_scale = list(zip(*(space.observed for space in self._spaces), strict=True))
        return [[self._joined(view, rows) for rows in rows_by_scale] for view in _VIEWS]

    def null_masses(self, part: slice) -> Floats:
        """The largest cluster's mass, as (view, scale, without and with signal, map)."""
        masses = []
        for kinds_by_row in zip(*(space.null_maps(part) for space in self._spaces), strict=True):
            rows_by_kind = list(zip(*kinds_by_row, strict=True))
            masses.append([[self._largest(view, rows) for rows in rows_by_kind] for view in _VIEWS])
        return np.array(masses).swapaxes(0, 1)

    def _largest(self, view: View, rows: Sequence[Float32s]) -> Floats:
        return largest_masses(self._domain, self._joined(view, rows), FORMING_Z)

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


def _p_values(domain: Domain, contrasts: Sequence[Sequence[Float32s]], null_masses: Floats) -> Floats:
    """(contrasts, 2, voxels). Masses at different scales are compared in units of their nulls' 90th percentile."""
    units = np.maximum(np.quantile(null_masses[:, 0], 0.9, axis=1), _SMALLEST_UNIT)
    maxima = (null_masses / units[:, None, None]).max(axis=0)
    strengths = np.zeros((len(contrasts), 2, domain.size))
    for scales, strength in zip(contrasts, strengths, strict=True):
        for z, unit in zip(scales, units, strict=True):
            clusters = find_clusters(domain, z, FORMING_Z)
            is_negative = (z[clusters.voxels, 0] < 0).astype(int)
            np.maximum.at(strength, (is_negative, clusters.voxels), clusters.masses / unit)
    return NullDistribution(maxima[0], maxima[-1]).p_values(strengths)
