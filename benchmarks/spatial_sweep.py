"""A `spatial` sweep against its scalar numba twin, on one core: python -m benchmarks.spatial_sweep"""

import numpy as np

from bayesbold.sampler import Lattice, new_stream
from bayesbold_spatiotemporal.spatial import SpatialChain, SpatialOptions
from benchmarks.timing import best_seconds, hardware, print_table
from tests.spatiotemporal.spatial_twin import SpatialTwin
from tests.support.fields import ellipsoid, simulate_estimate, sphere


def main():
    lattice, rng = Lattice(ellipsoid((48, 56, 34))), np.random.default_rng(0)
    data = simulate_estimate(lattice, 1.0 * sphere(lattice, (24, 28, 17), 10), rng)
    ours = SpatialChain(data, lattice, SpatialOptions(), new_stream(0))
    seconds = best_seconds(ours.sweep, SpatialTwin(data, SpatialOptions(), rng).sweep)
    tuned, twin = (1e9 * each / lattice.size for each in seconds)
    print(hardware())
    print_table(
        ["Voxels", "Sweep, ns a voxel", "Scalar twin", "Ratio"],
        [[lattice.size, f"{tuned:.1f}", f"{twin:.1f}", f"{twin / tuned:.1f}"]],
    )


if __name__ == "__main__":
    main()
