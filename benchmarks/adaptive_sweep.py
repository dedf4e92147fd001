"""An `adaptive` sweep against its scalar numba twin, on one core: python -m benchmarks.adaptive_sweep"""

import argparse

import numpy as np

from bayesbold.sampler import Lattice
from bayesbold_adaptive.adaptive import AdaptiveField
from bayesbold_adaptive.geman import GemanField
from bayesbold_adaptive.laplace import LaplaceField
from bayesbold_adaptive.options import AdaptiveOptions, GemanOptions
from benchmarks.timing import best_seconds, hardware, print_table
from tests.adaptive.chains import new_chain
from tests.adaptive.scalar_twin import ScalarTwin
from tests.support.fields import ellipsoid, simulate_estimate, sphere
from tests.support.proofs import record

BRAIN = (48, 56, 34)
SHAPES = [(30, 36, 22), BRAIN, (76, 88, 54)]
STANDARD_ERROR = 0.3


def sphere_estimate(shape, height):
    """One central sphere, `height` standard errors high."""
    lattice = Lattice(ellipsoid(shape))
    truth = height * STANDARD_ERROR * sphere(lattice, np.array(shape) / 2, shape[0] / 5)
    return simulate_estimate(lattice, truth, np.random.default_rng(0), standard_error=STANDARD_ERROR)


def nanoseconds(data, chains, repeats):
    """Each chain's sweep, per voxel, after a short warm-up."""
    for chain in chains:
        record(chain, None, draws=0, warmup=50)
    return (
        1e9 * np.array(best_seconds(*(chain.sweep for chain in chains), repeats=repeats)) / data.lattice.size
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="the smallest lattice alone")
    arguments = parser.parse_args()
    options, rows = AdaptiveOptions(), []
    for shape in SHAPES[:1] if arguments.quick else SHAPES:
        data = sphere_estimate(shape, 3)
        chains = [
            new_chain(AdaptiveField, data, options),
            ScalarTwin(data, options, np.random.default_rng(0)),
            new_chain(LaplaceField, data, options),
            new_chain(GemanField, data, GemanOptions()),
        ]
        ours, twin, laplace, geman = nanoseconds(data, chains, arguments.repeats)
        rows.append(
            [data.lattice.size, *(f"{each:.1f}" for each in (ours, twin, twin / ours, laplace, geman))]
        )
    print(hardware(), end="\n\n")
    print_table(["Voxels", "`adaptive`, ns a voxel", "Scalar twin", "Ratio", "`laplace`", "`geman`"], rows)

    rows = []
    for height in (3, 30, 300, 30_000):
        data = sphere_estimate(SHAPES[0] if arguments.quick else BRAIN, height)
        chain = new_chain(AdaptiveField, data, options)
        (cost,), (field,) = nanoseconds(data, [chain], arguments.repeats), chain.fields
        rows.append([height, f"{cost:.1f}", f"{field.trees_accepted / field.trees_offered:.0%}"])
    print_table(["Sphere's height, standard errors", "`adaptive`, ns a voxel", "Trees accepted"], rows)


if __name__ == "__main__":
    main()
