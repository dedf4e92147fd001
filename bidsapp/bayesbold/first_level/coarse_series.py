"""A run condensed to a few thousand local averages, on which many designs can be tried at little cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesbold.arrays import Float32s, Floats
from bayesbold.design.matrix import Design
from bayesbold.domain import Domain
from bayesbold.first_level.autoregression import pooled_coefficients, whitening_matrix
from bayesbold.first_level.glm import RunFit
from bayesbold.first_level.linear_algebra import orthogonal_to, unit_length

MOST_SERIES = 5000
_DESIGNS_PER_STEP = 32


@dataclass(frozen=True)
class CoarseSeries:
    """Local averages of a run, whitened and without its drift and confounds."""

    series: Float32s
    """(time, series), each of unit length."""
    whitening: Any
    nuisance: Floats
    """(time, columns), whitened and orthonormal."""

    @property
    def freedom(self) -> int:
        volumes, columns = self.nuisance.shape
        return int(volumes - columns)

    def bases(self, designs: Floats) -> Float32s:
        """An orthonormal basis of what each of (designs, time, columns) adds to the nuisance, in that shape."""
        count, volumes, columns = designs.shape
        whitened = self.whitening @ designs.swapaxes(0, 1).reshape(volumes, -1)
        return self.orthonormalised(whitened.reshape(volumes, count, columns).swapaxes(0, 1))

    def orthonormalised(self, whitened: Floats) -> Float32s:
        """The same for designs that are whitened already."""
        rest = orthogonal_to(self.nuisance, whitened)
        bases, strengths, _ = np.linalg.svd(rest, full_matrices=False)
        # On another clock, a condition may have no response within the run.
        is_present = strengths > 1e-4 * strengths.max()
        return np.asarray(bases * is_present[:, None], np.float32)

    def without(self, basis: Float32s) -> "CoarseSeries":
        """The same series with one of the `bases` as further nuisance."""
        series = unit_length(orthogonal_to(basis, self.series))
        return CoarseSeries(series, self.whitening, np.hstack([self.nuisance, basis]))

    def chi_squares(self, bases: Float32s) -> Float32s:
        """(designs, series): twice the log likelihood ratio of each of the `bases`, against no response."""
        shares = []
        for start in range(0, len(bases), _DESIGNS_PER_STEP):
            part = bases[start : start + _DESIGNS_PER_STEP].swapaxes(1, 2)
            scores = (part.reshape(-1, part.shape[2]) @ self.series).reshape(*part.shape[:2], -1)
            shares.append(np.einsum("dcs,dcs->ds", scores, scores))
        unexplained = np.maximum(1 - np.concatenate(shares), 1e-6)
        return np.asarray(-self.freedom * np.log(unexplained), np.float32)


def coarse_series(domain: Domain, design: Design, fit: RunFit) -> CoarseSeries:
    """Average the neighbourhoods of evenly spread voxels, each voxel weighed against its noise."""
    step = sparse.eye_array(domain.size) + domain.adjacency
    centres = slice(None, None, -(-domain.size // MOST_SERIES))
    averaging = step.tocsr()[centres] @ step @ sparse.diags_array(fit.residual_squares**-0.5)
    averages = (averaging.astype(np.float32) @ fit.model.signal.T).T.astype(float)

    # Averages are slower than single voxels, so they need a noise model of their own.
    basis = linalg.orth(design.matrix())
    noise = pooled_coefficients(orthogonal_to(basis, averages), len(fit.autoregression))
    whitening = whitening_matrix(noise, len(averages))
    nuisance = np.linalg.qr(whitening @ design.nuisance)[0]
    series = unit_length(orthogonal_to(nuisance, whitening @ averages))
    return CoarseSeries(series.astype(np.float32), whitening, nuisance)
