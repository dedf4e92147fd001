"""Banded draws against a scipy loop, and a fit's cost by run length: python -m benchmarks.dynamic_banded"""

import argparse
from functools import partial

import numpy as np
from scipy import linalg

from bayesbold.sampler import Lattice, Sampler, new_stream
from bayesbold_spatiotemporal import Dynamic, banded
from bayesbold_spatiotemporal.run import VOXELS_AT_ONCE, CurveOptions, Run
from benchmarks.timing import best_seconds, hardware, print_table
from tests.spatiotemporal.runs import simulate_run


def measure(frames, repeats):
    lattice, rng = Lattice(np.ones((VOXELS_AT_ONCE, 1, 1), bool)), np.random.default_rng(0)
    data, _ = simulate_run(lattice, np.ones(lattice.size), "halves", rng, frames=frames)
    trend = Run(data, CurveOptions()).with_effect_basis(slice(None), np.ones((frames, 1)))
    stream, band, score = new_stream(0), trend.band.copy(), trend.sides[:, -2:-1].copy()
    band[:, :3] += 1e3 * trend.penalty[..., None]
    # LAPACK's upper form, and its own memory order.
    uppers = [np.asfortranarray(band[:, ::-1, v].T) for v in range(lattice.size)]

    def vectorised():
        factor, draws = banded.aligned(band), banded.aligned(score)
        banded.factorise(factor)
        banded.solve_triangle(factor, draws, False)
        banded.draw_banded(stream, factor, draws, 0)

    def loop():
        for upper, side in zip(uppers, score[:, 0].T, strict=True):
            factor = linalg.cholesky_banded(upper, check_finite=False)
            mean = linalg.cho_solve_banded((factor, False), side, check_finite=False)
            mean += linalg.solve_banded(
                (0, len(factor) - 1), factor, rng.normal(size=side.size), check_finite=False
            )

    fit = partial(Dynamic().fit, data, Dynamic.options(), Sampler(draws=16))
    ours, scipy = (1e6 * each / lattice.size for each in best_seconds(vectorised, loop, repeats=repeats))
    whole = 1e6 * best_seconds(fit, repeats=min(repeats, 3), number=1)[0] / lattice.size / frames
    return [frames, f"{ours:.1f}", f"{scipy:.0f}", f"{scipy / ours:.1f}", f"{whole:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="one run length")
    arguments = parser.parse_args()
    rows = [
        measure(frames, arguments.repeats) for frames in ([209] if arguments.quick else [105, 209, 418, 836])
    ]
    print(f"{hardware()}\n")
    print_table(
        ["Volumes", "Draw, µs a voxel", "scipy loop", "Ratio", "`dynamic`, µs a voxel and volume"], rows
    )


if __name__ == "__main__":
    main()
