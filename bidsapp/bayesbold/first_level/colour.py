"""Each voxel's noise power at a regressor's frequencies, beside that of the typical voxel."""

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion
from bayesbold.first_level.autoregression import autocorrelations

NOISE_FWHM_MM = 8.0


class Colour:
    """From the autocorrelations that the run's mean noise model leaves in each voxel, smoothed over space.

    Args:
        domain: The voxels.
        residuals: (time, voxels), each voxel's of unit length. They must still hold the shared noise, since some of
            it stays in the estimate, most of all in slow voxels.
        regressor: (time, 1), whitened.
        order: How many lags count.

    Attributes:
        power: (voxels, 1), a factor on the real estimate's variance.
    """

    def __init__(self, domain: Domain, residuals: Float32s, regressor: Floats, order: int) -> None:
        self._order = order
        self._diffusion = Diffusion(domain, [NOISE_FWHM_MM])
        # The logarithm of a spectrum is, to first order, twice the cosine series of the autocorrelations.
        self._weights = 2 * autocorrelations(regressor, order)[:, 0]
        (log_power,) = self._diffusion.scales((self._weights @ autocorrelations(residuals, order))[:, None])
        self.power: Float32s = np.exp(log_power - np.median(log_power))

    def power_without(self, scores: Float32s, surrogates: Floats) -> Float32s:
        """(voxels, surrogates): the factor if each of (time, surrogates) had been left out, as the real regressor is.

        A slow surrogate that fits a place well makes that place look slow, and would damp its own peak. The null
        maps of block designs would then be too tame.
        """
        slowness = (self._weights @ autocorrelations(surrogates, self._order)).astype(np.float32)
        (shares,) = self._diffusion.scales(np.square(scores))
        shares -= shares.mean(axis=0)
        shares *= -slowness
        factors: Float32s = np.exp(shares, out=shares)
        factors *= self.power
        return factors
