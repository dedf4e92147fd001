"""Noise that many voxels share, learned within one run and taken out of an estimate.

Breathing, pulse and motion give many voxels the same time courses. Part of such a course lies along the regressor,
where the fit takes it for a response. The rest lies in the residuals, and shows how much of that noise each voxel
has. Quiet voxels, far from any response, give the ratio of the two parts.

Everything here is whitened. A score is a voxel's time series times a regressor of unit length.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh

from bayesbold.arrays import Float32s, Floats
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion, dilated, margin_steps
from bayesbold.robust import robust_sd, standardised

MOST_COMPONENTS = 28
FREEDOM_PER_COMPONENT = 3
VOXELS_PER_COMPONENT = 200
FEWEST_COMPONENTS = 8
FEWEST_DEGREES = 36
"""In a shorter run, learning either the shared noise or the latency costs more power than it gains."""
_MOST_DENSE_VOLUMES = 600
LOUD_Z = 3.1
LOUD_FWHM_MM = 6.0
LOUD_MARGIN_STEPS = 2
"""A voxel is quiet if no voxel within this many steps passes `LOUD_Z` after smoothing."""
RIDGE = 0.5
"""In units of the power of unshared noise. It shrinks the slopes of weak time courses, which a response can lead."""
_LEARNING_VOXELS = 20_000
_SPREAD_VOXELS = 2000
_BAND_EDGES = (0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.99)
"""Quantiles, closer together where few voxels differ much."""


class Cleaned(NamedTuple):
    """Scores without their shared noise. Both arrays are (voxels, regressors)."""

    scores: Float32s
    variances: Float32s
    """Up to a factor for each voxel, which `SharedNoise.remaining_variance` gives."""


def component_count(freedom: int, voxel_count: int) -> int:
    """How many time courses a run can support; 0 if it is too short or too narrow."""
    count = min(MOST_COMPONENTS, freedom // FREEDOM_PER_COMPONENT, voxel_count // VOXELS_PER_COMPONENT)
    return count if count >= FEWEST_COMPONENTS and freedom >= FEWEST_DEGREES else 0


def _leading_courses(sampled: Float32s, count: int) -> tuple[Floats, Float32s]:
    """The first principal components of (voxels, time): their powers, and their courses as (time, count)."""
    volumes = sampled.shape[1]
    if not count:
        return np.zeros(0), np.zeros((volumes, 0), np.float32)
    gram = sampled.T @ sampled / len(sampled)
    if volumes <= _MOST_DENSE_VOLUMES:
        powers, courses = np.linalg.eigh(gram)
    else:  # all eigenvectors would take minutes; a fixed start makes the search repeatable
        powers, courses = eigsh(gram, count, v0=np.cos(np.arange(volumes, dtype=np.float32) ** 2))
    leading = np.argsort(powers)[::-1][:count]
    return powers[leading], np.ascontiguousarray(courses[:, leading])


class SharedNoise:
    """The leading time courses of a run's residuals, and each voxel's loadings on them.

    Args:
        domain: The voxels.
        residuals: (time, voxels), each voxel's of unit length.
        freedom: The residuals' degrees of freedom.
        count: How many time courses to take. With 0, `clean` leaves the scores as they are.
        protected: (voxels,), the signs of areas whose response must stay. Their own residual course is left out.
    """

    def __init__(
        self, domain: Domain, residuals: Float32s, freedom: int, count: int, protected: Floats | None = None
    ) -> None:
        self._domain = domain
        self._diffusion = Diffusion(domain, [LOUD_FWHM_MM])
        # Neighbours tell much the same, so a sample of the voxels is enough to learn from.
        self._sample = slice(None, None, -(-domain.size // _LEARNING_VOXELS))
        sampled = np.ascontiguousarray(residuals.T[self._sample])
        if protected is not None:
            own_course = residuals @ protected.astype(np.float32)
            own_course /= np.linalg.norm(own_course)
            sampled = sampled - np.outer(sampled @ own_course, own_course)
        powers, self._courses = _leading_courses(sampled, count)
        total_power = np.einsum("vt,vt->v", sampled, sampled).mean(dtype=float)
        self._unshared_power = float(total_power - powers.sum()) / (freedom - count)
        self._loadings = residuals.T @ self._courses

    def clean(self, scores: Float32s, surrogates: Floats | None = None) -> Cleaned:
        """Take the shared noise out of (voxels, regressors). Each regressor has its own quiet voxels.

        A real regressor is orthogonal to the residuals. `surrogates`, (time, regressors), lie within them: each
        is first taken out of the time courses, and then goes through the same steps as a real one.
        """
        overlaps = np.zeros((self._courses.shape[1], scores.shape[1]))
        variances = np.ones((len(scores), 1), np.float32)
        if surrogates is not None:
            overlaps = self._courses.T @ surrogates
            variances = np.maximum(1 - scores**2, 1e-6)
        slopes = self._slopes(scores, overlaps) if len(overlaps) else overlaps

        # Without the surrogate, the loadings are loadings − scores × overlaps.
        along_regressor = np.sum(overlaps * slopes, axis=0)
        cleaned = scores * (1 + along_regressor).astype(np.float32)
        cleaned -= self._loadings @ slopes.astype(np.float32)
        # The loadings carry the voxel's own noise too, which the subtraction adds to the score.
        inflation = 1 + np.sum(slopes**2, axis=0) - along_regressor**2
        return Cleaned(cleaned, variances * inflation.astype(np.float32))

    def remaining_variance(self, null_t: Float32s) -> Float32s:
        """(voxels, 1): the variance of cleaned null maps, (voxels, maps), in voxels with as much shared noise.

        One slope for the whole brain fits no voxel exactly. On some scanners it takes out most of a voxel's shared
        noise, and on others next to none, so this is measured. A voxel's own null maps would be too few to tell.
        """
        mean_squares = np.einsum("vm,vm->v", null_t, null_t) / null_t.shape[1]
        shares = np.einsum("vk,vk->v", self._loadings, self._loadings)
        bands = np.digitize(shares, np.quantile(shares, _BAND_EDGES))
        members = [bands == band for band in np.unique(bands)]
        centres = [shares[voxels].mean() for voxels in members]
        variances = np.interp(shares, centres, [mean_squares[voxels].mean() for voxels in members])
        variances = np.maximum(variances, 1e-12)[:, None]
        # The tails are the cluster test's concern, so it is the bulk that gets a standard deviation of 1.
        sample = slice(None, None, -(-len(null_t) // _SPREAD_VOXELS))
        spread = robust_sd(null_t[sample] / np.sqrt(variances[sample])) or 1
        return np.asarray(variances * spread**2, np.float32)

    def _slopes(self, scores: Float32s, overlaps: Floats) -> Floats:
        """(courses, regressors): each regressor's scores regressed on the loadings, over its quiet voxels."""
        (smoothed,) = self._diffusion.scales(scores)
        is_loud = np.abs(standardised(smoothed)) > LOUD_Z
        margin = margin_steps(self._domain, LOUD_MARGIN_STEPS)
        is_quiet = ~dilated(self._domain, is_loud, margin)[self._sample]
        identity = np.eye(len(overlaps))
        slopes = np.empty_like(overlaps)
        # The loadings, and in the last column the scores of one regressor after another.
        values = np.column_stack([self._loadings[self._sample], scores[self._sample, 0]])
        for number, overlap in enumerate(overlaps.T):
            values[:, -1] = scores[self._sample, number]
            quiet = values.compress(is_quiet[:, number], axis=0)
            gram = quiet.T @ quiet
            without_regressor = np.column_stack([identity, -overlap])
            normal = without_regressor @ gram @ without_regressor.T
            normal += (RIDGE * self._unshared_power * len(quiet) + 1e-6) * identity
            slopes[:, number] = np.linalg.solve(normal, without_regressor @ gram[:, -1])
        return slopes
