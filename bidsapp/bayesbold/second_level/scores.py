"""A term's score statistic, for the real design and for each pattern that stands in for it."""

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion
from bayesbold.plugin.subject_noise import POOLING_FWHM_MM, pooled_variances

POOLED_FREEDOM = 12.0
"""The degrees of freedom that the variance of a voxel's surroundings counts for."""
_REGION_FWHM_MM = 16.0
_LEAST_FREEDOM = 0.05
_SAMPLE_SUBJECTS = 8
_MOST_SKEW = 0.7
_SAMPLE_VOXELS = 2000
_SUBJECTS_AT_ONCE = 32


class Scores:
    """A map of z is the sum of the subjects' residuals under one pattern, over a standard error that all share.

    Args:
        domain: Where the maps lie.
        residuals: (subjects, voxels), of the model without the term, weighted by each subject's noise. They are
            overwritten.
        patterns: (1 + null maps, subjects), each of length 1. The first is the term's regressor.
        freedoms: (subjects,), one less each subject's leverage in that model.
        are_flips: Whether the patterns flip signs. Otherwise they are permutations.
    """

    def __init__(
        self, domain: Domain, residuals: Float32s, patterns: Float32s, freedoms: Floats, are_flips: bool
    ) -> None:
        self.patterns = patterns
        self._domain = domain
        self._freedoms = freedoms
        self._are_flips = are_flips
        # The weight of each squared residual in the variance. No pattern may change it.
        shares = (
            patterns[0] ** 2 / np.maximum(freedoms, 1e-6)
            if are_flips
            else np.ones(len(freedoms)) / freedoms.sum()
        )
        # Satterthwaite's degrees of freedom, of a voxel's own variance.
        self._freedom = float(shares.sum() ** 2 / np.sum(shares**2))
        self._own_share = self._freedom / (self._freedom + POOLED_FREEDOM)
        variances = np.einsum("s,sv,sv->v", shares, residuals, residuals)
        self._errors = np.sqrt(pooled_variances(domain, variances, self._own_share)).astype(np.float32)
        self._standardised = np.divide(residuals, self._errors, out=residuals)
        if are_flips:
            self._skew_terms = self._hall_terms()
        else:
            self._inflation = self._real_maps_inflation()

    def smoothed(self, fwhm_mm: float) -> "Scores":
        """The same statistic, of smoothed residuals. No null map then needs smoothing."""
        if not fwhm_mm:
            return self
        diffusion = Diffusion(self._domain, [fwhm_mm])
        residuals = np.empty_like(self._standardised)
        for start in range(0, len(residuals), _SUBJECTS_AT_ONCE):
            some = slice(start, start + _SUBJECTS_AT_ONCE)
            # In their own units: under skew each voxel's z is biased, and smoothing would add those biases up.
            residuals[some] = next(diffusion.scales((self._standardised[some] * self._errors).T)).T
        return Scores(self._domain, residuals, self.patterns, self._freedoms, self._are_flips)

    def z(self, part: slice) -> Float32s:
        """(maps, voxels), for some of the patterns."""
        z = self.patterns[part] @ self._standardised
        if self._are_flips:
            for own, (bend, shift) in zip(z, self._skew_terms[part], strict=True):
                correction = bend * own * own + shift
                # The short tail is not lengthened, since the skew may be that of a part of the brain.
                own += correction * (correction * own < 0)
        elif not part.start:
            z[0] /= self._inflation
        return z

    def _real_maps_inflation(self) -> Float32s:
        """(voxels,), at least 1: the sd of its z, in a region where the subjects that weigh most also vary most.

        No permutation has that excess. The residuals of the whole model show it, and hold nothing of the effect.
        """
        regressor = self.patterns[0]
        z = regressor @ self._standardised
        freedoms = np.maximum(self._freedoms - regressor**2, _LEAST_FREEDOM)
        variances = np.zeros((self._domain.size, 2))
        for residuals, weight, freedom in zip(self._standardised, regressor, freedoms, strict=True):
            variances += np.outer((residuals - weight * z) ** 2, [weight**2 / freedom, 1 / freedoms.sum()])
        (regional,) = Diffusion(self._domain, [_REGION_FWHM_MM]).scales(variances)
        inflation: Float32s = np.sqrt(np.maximum(regional[:, 0] / (regional[:, 1] + 1e-30), 1))
        return inflation

    def _hall_terms(self) -> Float32s:
        """(patterns, 2): the factor of z², and the constant, in Hall's (1992) transformation.

        In skewed maps a low mean comes with a low variance, so z has a long tail that no flipped map has. Each
        pattern is corrected by its own residuals' skew, which keeps the test exact for symmetric maps.
        """
        count = max(self._freedom, 4)
        # Few residuals understate a skew, as they are centred and scaled by themselves; and their z has short tails.
        # The terms in 5 and 8 are from simulated χ² maps.
        understatement = (1 - 1 / count) * (1 - 2 / count) / (1 + 5 / count)
        tail_share = max(1 - 8 / count, 0)
        skews = np.clip(self._third_moments() / understatement, -_MOST_SKEW, _MOST_SKEW)
        own_share = self._own_share + (1 - self._own_share) * self._likeness_of_surroundings()
        bends = tail_share * skews * (3 * own_share - 1) / 6
        return np.column_stack([bends, skews * own_share / 2 - bends]).astype(np.float32)

    def _likeness_of_surroundings(self) -> float:
        """How far they rise and fall with the voxel's own noise, from 0 to 1. Their variance then does so too."""
        maps = self._standardised[:: max(1, len(self._standardised) // _SAMPLE_SUBJECTS)].T
        (surroundings,) = Diffusion(self._domain, [POOLING_FWHM_MM]).scales(maps)
        return float(np.sum(maps * surroundings) / (np.sum(maps**2) + 1e-30))

    def _third_moments(self) -> Floats:
        """(patterns,): Σ (pattern × (residual − pattern × z))³ over the subjects, as a mean over some voxels."""
        sample = self._standardised[:, :: max(1, self._domain.size // _SAMPLE_VOXELS)]
        patterns = self.patterns
        z = patterns @ sample
        # Multiplied out, the cube takes a few products of matrices for all patterns together.
        cubes = patterns**3 @ sample**3 - 3 * z * (patterns**4 @ sample**2)
        cubes += z * z * (3 * (patterns**5 @ sample) - z * np.sum(patterns**6, axis=1, keepdims=True))
        moments: Floats = cubes.mean(axis=1)
        return moments
