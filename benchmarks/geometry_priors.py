"""Table 1 of Hartvig (2001), how far the result rests on the prior: python -m benchmarks.geometry_priors"""

import numpy as np

from bayesbold.sampler import Sampler
from benchmarks.geometry_accuracy import LATTICE, observed, pattern
from benchmarks.timing import print_table
from tests.geometry.patterns import PAPER, fit

PRINTED = {
    (0.1, 200, 0.05): (129.2, 3.72),
    (1.0, 200, 0.05): (130.2, 4.04),
    (0.01, 200, 0.05): (135.9, 3.65),
    (1.0, 50, 0.05): (130.3, 3.96),
    (0.1, 50, 0.05): (131.4, 3.67),
    (1.0, 50, 0.02): (138.5, 5.63),
    (1.0, 200, 0.02): (141.5, 5.92),
}
"""By β, β_d and β_a: the distance to the truth, and the integrated activation."""
PRINTED_INTEGRAL = 3.49
CENTRES_PER_BETA = 100
"""The paper gives β no unit. Its best value then asks for ten centres."""


def main():
    truth = LATTICE.from_volume(pattern())
    data, rows = observed(truth, seed=0), []
    for (intensity, area, height), (distance, integral) in PRINTED.items():
        prior = {"expected_centres": CENTRES_PER_BETA * intensity, "height": 100 * height}
        prior["width"] = 2 * np.sqrt(area / np.pi)
        posterior = fit(data, Sampler(chains=2, draws=1000, threads=2), **PAPER | prior).posterior
        own_distance = 10 * np.sqrt(np.sum((posterior.mean - truth) ** 2 + posterior.variance))
        ratios = (posterior.mean.sum() / truth.sum(), integral / PRINTED_INTEGRAL)
        bells = round(posterior.scalars["centres"].mean)
        rows.append(
            [
                intensity,
                area,
                height,
                bells,
                round(own_distance),
                round(distance),
                *(f"{each:.2f}" for each in ratios),
            ]
        )
    header = [
        "β",
        "β_d, mm²",
        "β_a",
        "Bells",
        "Distance",
        "The paper's",
        "Integral over the true one",
        "The paper's",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
