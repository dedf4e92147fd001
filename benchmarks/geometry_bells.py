"""True bells in white noise: python -m benchmarks.geometry_bells"""

import numpy as np
from scipy import ndimage

from bayesbold.sampler import Sampler
from benchmarks.timing import print_table
from tests.geometry.patterns import box, fit, observe, round_bell

LATTICE = box(28, 28, 18)
BELLS = 6
SCENES = {"narrow": ((2, 5), (8, 14)), "tall": ((3, 8), (9, 18)), "faint and wide": ((1.5, 3), (10, 20))}
"""The ranges of their heights, in standard errors, and of their widths in mm."""
REPEATS = 2
OF_RELEASE_0_1 = {
    "with_misfit": False,
    "local_misfit": 0,
    "expected_centres": 20,
    "height": 2,
    "max_height": 50,
}
OF_RELEASE_0_1 |= {"width": 12, "max_width": 30}
SAMPLER = Sampler(chains=2, warmup=200, draws=200, threads=2)


def scene(number, heights, widths):
    rng = np.random.default_rng([28, number])
    corner = np.array(LATTICE.mask.shape) - 4
    truth = sum(
        round_bell(LATTICE, rng.uniform(3, corner), rng.uniform(*heights), rng.uniform(*widths))
        for _ in range(BELLS)
    )
    return truth, observe(LATTICE, truth, rng, sd=1.0)


def relative_error(truth, data, settings):
    """The mean squared error, over that of the Gaussian kernel that is best for this very scene."""
    volume = LATTICE.to_volume(data.effect)
    smoothed = [LATTICE.from_volume(ndimage.gaussian_filter(volume, sd)) for sd in np.arange(0.5, 2.6, 0.1)]
    best = min(np.mean((each - truth) ** 2) for each in smoothed)
    return np.mean((fit(data, SAMPLER, **settings).posterior.mean - truth) ** 2) / best


def main():
    scenes = [[scene(number, *ranges) for number in range(REPEATS)] for ranges in SCENES.values()]
    rows = []
    for name, settings in {"The defaults": {}, "Few, wide bells and no misfit": OF_RELEASE_0_1}.items():
        errors = [np.mean([relative_error(*each, settings) for each in kind]) for kind in scenes]
        rows.append([name, *(f"{error:.2f}" for error in [*errors, np.mean(errors)])])
    print_table(["Squared error, over the best kernel's", *SCENES, "Mean"], rows)


if __name__ == "__main__":
    main()
