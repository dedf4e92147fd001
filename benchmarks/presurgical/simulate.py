"""The thesis's simulated data, rebuilt, and what its benchmarks share."""

import argparse

import numpy as np
from scipy import ndimage, special, stats

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Lattice
from tests.support.fields import ellipsoid

TABLE_2_1 = [
    ((20, 40, 10), 10, 2),
    ((36, 50, 18), 8, 4),
    ((31, 35, 20), 6, 1),
    ((53, 29, 25), 4, 2),
    ((40, 40, 30), 2, 4),
    ((46, 25, 33), 1, 1),
]
"""Each active sphere's centre, effect size and radius."""
TABLE_4_1 = [
    ((37, 44, 11), 8, 4),
    ((26, 34, 12), 2, 6),
    ((52, 32, 21), 4, 7),
    ((40, 45, 26), 1, 4),
    ((28, 38, 31), 6, 2),
    ((41, 38, 40), 10, 1),
]
SCANS = 100
NOISE_SMOOTHING = 0.93
"""The sd, in voxels, of a Gaussian kernel that makes neighbours correlate at 0.75."""


def parse(description, **defaults):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a smoke run, with very short chains")
    for name, default in ({"threads": 2} | defaults).items():
        kind = {"nargs": "+"} if isinstance(default, list) else {"type": int}
        parser.add_argument(f"--{name.replace('_', '-')}", default=default, **kind)
    return parser.parse_args()


def placed(regions, shape, active):
    """The spheres' effect sizes in a box, with their layout shrunk to lie within its ellipsoid.

    The printed radii would make more voxels active than the thesis counts, so they shrink to give `active`.
    """
    shrink = (active / sum(4 / 3 * np.pi * radius**3 for _, _, radius in regions)) ** (1 / 3)
    centres = np.array([centre for centre, _, _ in regions], float)
    centres = (centres - centres.mean(axis=0)) / np.ptp(centres, axis=0) * 0.5 + 0.5
    grid, effects = np.moveaxis(np.indices(shape), 0, -1), np.zeros(shape)
    for centre, (_, effect, radius) in zip(np.round(centres * shape), regions, strict=True):
        effects[np.linalg.norm(grid - centre, axis=-1) <= shrink * radius] = effect
    return effects


def z_map(effects, snr, rng, *, spatial_share=0.7):
    """The Z map of section 2.4's block design, in noise whose variance is 30% white and 70% spatial.

    The noise is white in time, so the estimate and its residual variance are drawn directly. The SNR is the
    active voxels' mean signal over the noise's sd.
    """
    seconds = np.arange(2 * SCANS)
    response = np.convolve(seconds % 40 >= 20, stats.gamma.pdf(seconds, 4, scale=1.2))[: 2 * SCANS : 2]
    noise_sd = effects[effects > 0].mean() * response.mean() / snr
    spatial = ndimage.gaussian_filter(rng.normal(size=effects.shape), NOISE_SMOOTHING, mode="wrap")
    noise = (1 - spatial_share) ** 0.5 * rng.normal(size=effects.shape)
    noise += spatial_share**0.5 * spatial / spatial.std()
    t = effects * response.std() * SCANS**0.5 / noise_sd + noise
    t /= np.sqrt(rng.chisquare(SCANS - 2, effects.shape) / (SCANS - 2))
    return -np.sign(t) * special.ndtri(special.stdtr(SCANS - 2, -np.abs(t)))


def study_2_4(snr, count, rng, shape=(48, 56, 33), **noise):
    """`count` Z maps on a brain of about 47,000 voxels, and which voxels are active."""
    lattice, effects = Lattice(ellipsoid(shape)), placed(TABLE_2_1, shape, 328)
    values = [lattice.from_volume(z_map(effects, snr, rng, **noise)) for _ in range(count)]
    return ZMaps(lattice, np.float32(values)), lattice.from_volume(effects) > 0


def study_4_3(snr, noise_variance, rng):
    """A fine and a coarse Z map on about 169,000 voxels, and the true μ."""
    shape, coarse_shape = (76, 90, 47), (46, 54, 31)
    lattice = Lattice(ellipsoid(shape))
    coarse = z_map(placed(TABLE_4_1, coarse_shape, 1943 * np.prod(coarse_shape) / np.prod(shape)), snr, rng)
    coarse = coarse[tuple(((lattice.coordinates + 0.5) * coarse_shape // shape).astype(int).T)]
    truth = lattice.from_volume(slope_field(shape, rng)) * coarse
    return ZMaps(lattice, np.float32([rng.normal(truth, noise_variance**0.5), coarse])), truth


def slope_field(shape, rng, box=(120, 120, 62)):
    """Equation (4.3) with θ = 400 and p = 1.99, on the unit cube of the thesis's image, by FFT."""
    lags = np.meshgrid(*(np.fft.fftfreq(size) for size in box), indexing="ij", sparse=True)
    spectrum = np.fft.rfftn(np.exp(-400 * sum(lag**2 for lag in lags) ** (1.99 / 2))).real
    field = np.fft.irfftn(np.sqrt(spectrum.clip(0)) * np.fft.rfftn(rng.normal(size=box)), box, range(3))
    return 0.4 * field[: shape[0], : shape[1], : shape[2]]
