"""Model (3): the effect at time t is v(t)'βᵢ, and each coefficient has a field of its own.

yᵢₜ = uₜ'αᵢ + zᵢₜ·v(t)'βᵢ + noise, with αᵢ integrated out under a flat prior.
"""

import dataclasses

import numpy as np

from bayesbold.plugin import DataError, Map, Regression, RunSeries, regress, split_design
from bayesbold.sampler import Chain, Draw, Float32s, Floats, Posterior, Stream, fill_gamma, kernel
from bayesbold_adaptive.constant import NewField
from bayesbold_adaptive.options import FieldOptions

f32 = np.float32


def time_basis(stimulus_weights: Floats, terms: int) -> Floats:
    """v(t), as (time, 1 + terms): a constant, a slope and cosines, orthonormal under the weights.

    So the first coefficient is the stimulus-weighted average of the effect.
    """
    time = np.linspace(0, 1, stimulus_weights.size)
    # One half-cycle is left out: it is nearly the slope.
    raw = np.cos(np.pi * np.outer(time, np.arange(terms + 1)))
    raw[:, 1] = time
    triangle = np.linalg.qr(np.sqrt(stimulus_weights)[:, None] * raw).R
    if np.abs(triangle.diagonal()).min() < 1e-3:
        raise DataError(f"the stimulus covers too little of the run for time_terms={terms}; use fewer")
    basis: Floats = raw @ np.linalg.inv(np.sign(triangle.diagonal())[:, None] * triangle)
    return basis


def regress_on_basis(run: RunSeries, terms: int) -> tuple[Floats, Regression]:
    """The basis, and the classical fit of its coefficients."""
    design = split_design(run)
    basis = time_basis(design.stimulus_weights, terms)
    return basis, regress(run, design.regressor[..., None] * basis, design.others)


class VaryingChain(Chain):
    """An effect that varies in time, with one field for each basis function."""

    def __init__(self, data: Regression, options: FieldOptions, new_field: NewField, stream: Stream) -> None:
        self.stream = stream
        self.estimate = data.estimate.astype(f32)
        self.information = data.information.astype(f32)
        count, size = self.estimate.shape
        self.noise_shape = np.full(size, options.noise_shape + (data.degrees_of_freedom + count) / 2, f32)
        self.noise_rate = (options.noise_rate + data.residual_squares / 2).astype(f32)
        self.noise_precision = self.noise_shape / self.noise_rate
        errors = (self.information.diagonal().T * self.noise_precision) ** -0.5
        self.fields = [new_field(stream, *start) for start in zip(data.estimate, errors, strict=True)]
        self.coefficients = np.array([field.values[:-1] for field in self.fields])
        self._mean, self._precision = np.empty((2, size), f32)

    def sweep(self) -> None:
        data = (self.estimate, self.information, self.coefficients)
        draw_noise_precision(self.stream, data, self.noise_shape, self.noise_rate, self.noise_precision)
        for k, field in enumerate(self.fields):
            likelihood_of_one(k, data, self.noise_precision, self._mean, self._precision)
            field.update(self._mean, self._precision)
            self.coefficients[k] = field.values[:-1]

    def tune(self) -> None:
        for k, field in enumerate(self.fields):
            field.tune(self.information[k, k] * self.noise_precision)

    def end_warmup(self) -> None:
        for field in self.fields:
            field.end_warmup()

    def draw(self) -> Draw:
        scalars = {
            f"{name}_{k}" if k else name: value
            for k, field in enumerate(self.fields)
            for name, value in field.scalars().items()
        }
        # The variances of sums of two give the covariances, and those give the curve's sd at any time.
        first, second = np.triu_indices(len(self.fields), 1)
        pair_sums = self.coefficients[first] + self.coefficients[second]
        maps = self.fields[0].maps()
        return Draw(self.coefficients, scalars, {"pair_sums": pair_sums, **maps}, checked=tuple(maps))


@kernel
def draw_noise_precision(
    stream: Stream, data: tuple[Float32s, Float32s, Float32s], shape: Float32s, rate: Float32s, out: Float32s
) -> None:
    """1/σᵢ² from its gamma full conditional (step 4 of section 3)."""
    estimate, information, coefficients = data
    total = rate.copy()
    for k in range(len(estimate)):
        for m in range(k + 1):
            share = f32(0.5 if m == k else 1.0)
            for i in range(out.size):
                errors = (coefficients[k, i] - estimate[k, i]) * (coefficients[m, i] - estimate[m, i])
                total[i] += share * information[k, m, i] * errors
    fill_gamma(stream, shape, out)
    for i in range(out.size):
        out[i] /= total[i]


@kernel
def likelihood_of_one(
    k: int,
    data: tuple[Float32s, Float32s, Float32s],
    noise_precision: Float32s,
    mean: Float32s,
    precision: Float32s,
) -> None:
    """The Gaussian likelihood of coefficient k, given the others (step 2 of section 3)."""
    estimate, information, coefficients = data
    for i in range(mean.size):
        mean[i] = coefficients[k, i]
        precision[i] = information[k, k, i] * noise_precision[i]
    for m in range(len(estimate)):
        for i in range(mean.size):
            mean[i] -= information[k, m, i] / information[k, k, i] * (coefficients[m, i] - estimate[m, i])


def curve_maps(posterior: Posterior, basis: Floats, frame_times: Floats) -> list[Map]:
    """The mean and sd of v(t)'βᵢ, from the posterior of all the coefficients."""
    first, second = np.triu_indices(basis.shape[1], 1)
    doubled = posterior.maps["pair_sums"].variance - posterior.variance[first] - posterior.variance[second]
    factors = np.hstack([basis**2, basis[:, first] * basis[:, second]])
    variance = factors @ np.vstack([posterior.variance, doubled])
    curves = {
        "effectseries": ("mean", basis @ posterior.mean),
        "sdseries": ("standard deviation", np.sqrt(np.maximum(variance, 0))),
    }
    return [
        Map(
            stat,
            values.astype(f32),
            f"The effect's posterior {what} at each volume, in percent signal change.",
            frame_times=frame_times,
        )
        for stat, (what, values) in curves.items()
    ]


def time_average(posterior: Posterior) -> Posterior:
    """The first coefficient's posterior, with the R-hat and effective sample size of the least converged one.

    The verdict on the chains is the sampler's, which has judged every coefficient on its own voxels.
    """
    count = len(posterior.mean)
    # Row k selects all voxels of coefficient k.
    selections = np.eye(count, dtype=bool)[:, :, None] & np.ones(posterior.mean.shape, bool)
    worst = np.argmin([posterior.converged_share_of(voxels) for voxels in selections])
    return dataclasses.replace(
        posterior,
        mean=posterior.mean[0],
        variance=posterior.variance[0],
        above=posterior.above[0],
        below=posterior.below[0],
        rhat=posterior.rhat[worst],
        ess=posterior.ess[worst],
        monte_carlo_error=posterior.monte_carlo_error[0],
    )
