"""A move's cost against the brain's size, and a real whole brain: python -m benchmarks.geometry_speed"""

import argparse
import time

import numpy as np

from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice, Sampler, new_stream
from bayesbold_geometry.chain import BellChain
from bayesbold_geometry.model import PointProcess, set_up
from bayesbold_geometry.moves import NEW_HEIGHT
from benchmarks.real_data import real_estimate
from benchmarks.timing import hardware, print_table


def microseconds_per_move(side, reach):
    """Centres lie within `reach` voxels of the middle. With the likelihood off, bells are alike in any cube."""
    lattice = Lattice(np.ones((side,) * 3, bool), (3.0, 3.0, 3.0))
    ones, zeros = np.ones(lattice.size), np.zeros(lattice.size)
    allowed = (np.abs(lattice.coordinates - side // 2) <= reach).all(axis=1)
    data = Estimate(lattice, zeros, ones, ones, ones, prior_map=allowed.astype(float))
    chain = BellChain(set_up(data, PointProcess.options(negative=False)), new_stream(0, 0))
    chain.weight, chain.jumps, chain.pair_moves = 0.0, 200, 40
    start = time.thread_time()
    for _ in range(100):
        chain.move_bells()
    return f"{1e6 * (time.thread_time() - start) / np.delete(chain.state.moves[0], NEW_HEIGHT).sum():.1f}"


def whole_brain(dataset, sampler):
    data, options = real_estimate(dataset, "pointprocess"), PointProcess.options()
    start = time.perf_counter()
    fit = PointProcess().fit(data, options, sampler)
    seconds, posterior = time.perf_counter() - start, fit.posterior
    centres = next(table.columns for table in fit.tables if table.name == "centres")
    probability, lowest = (np.array(centres[name]) for name in ("probability", "lowest_chain"))
    count, active = posterior.scalars["centres"], fit.activation_probability > 0.95
    return [
        ["Voxels", data.lattice.size],
        ["Seconds", f"{seconds:.0f}"],
        ["Draws per chain", posterior.draws],
        ["Converged", "yes" if posterior.converged else "no"],
        ["Voxels that meet the standard", f"{posterior.converged_share:.0%}"],
        ["Active voxels", active.sum()],
        ["Their R-hat: median, 90th percentile", np.quantile(posterior.rhat[active], [0.5, 0.9]).round(2)],
        ["The surface's R-hat: median, 99th percentile", np.round([*fit.details["SurfaceRhat"].values()], 3)],
        ["Bells: mean, sd, R-hat", f"{count.mean:.0f}, {count.sd:.1f}, {count.rhat:.3f}"],
        ["Centres with a probability over 0.9", (probability > 0.9).sum()],
        ["Of those, over 0.8 in every chain", ((probability > 0.9) & (lowest > 0.8)).sum()],
        *(
            [f"Accepted: {move.lower()}", f"{rate:.0%}"]
            for move, rate in fit.details["AcceptanceRates"].items()
        ),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", default="forrest_localizer")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="a few draws")
    arguments = parser.parse_args()
    print(f"{hardware()}\n")
    microseconds_per_move(4, 4)  # compiles the kernels
    print_table(
        ["Voxels", "Microseconds a move, centres in the middle", "Centres anywhere"],
        [
            [side**3, microseconds_per_move(side, 6), microseconds_per_move(side, side)]
            for side in (32, 50, 80)
        ],
    )
    sampler = (
        Sampler(chains=2, warmup=20, draws=20) if arguments.quick else Sampler(threads=arguments.threads)
    )
    print_table([arguments.dataset, "Default options"], whole_brain(arguments.dataset, sampler))


if __name__ == "__main__":
    main()
