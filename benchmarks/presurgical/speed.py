"""A `cwas` sweep against its scalar twin."""

import numpy as np

from bayesbold.sampler import new_stream
from benchmarks.presurgical.simulate import study_2_4
from benchmarks.timing import best_seconds, hardware, print_table
from tests.presurgical.cwas_twin import ScalarCwas
from tests.presurgical.maps import MODELS


def sweep_row(data, rng):
    ours = MODELS["cwas"].chain_type(data, MODELS["cwas"].options(), new_stream(0))
    tuned, twin = (
        1e9 * each / data.lattice.size for each in best_seconds(ours.sweep, ScalarCwas(data, rng).sweep)
    )
    return [data.lattice.size, f"{tuned:.1f}", f"{twin:.1f}", f"{twin / tuned:.1f}"]


def main():
    rng = np.random.default_rng(0)
    print(hardware(), end="\n\n")
    print_table(
        ["Voxels", "cwas sweep, ns a voxel", "Scalar twin", "Ratio"],
        [sweep_row(study_2_4(2, 1, rng, spatial_share=0)[0], rng)],
    )


if __name__ == "__main__":
    main()
