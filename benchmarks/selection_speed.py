"""A sweep against the twin's, and a real brain to convergence: python -m benchmarks.selection_speed"""

import argparse
import time

import numpy as np

from bayesbold.decisions.rules.fdr import fdr_set
from bayesbold.sampler import Sampler, new_stream
from bayesbold_selection.chain import GIBBS_INTERVAL, SLOW_INTERVAL, SpikeSlabChain, build_problem
from bayesbold_selection.options import SpikeSlabOptions
from benchmarks.real_data import real_series
from benchmarks.timing import best_seconds, hardware, print_table
from tests.selection.simulate import blocks, box, fit, map_of, simulate, spheres
from tests.selection.twin import Twin


def sweeps(frames, repeats):
    rng, lattice, options = np.random.default_rng(0), box(6, 6, 6), SpikeSlabOptions()
    effect = np.array([1.0 * spheres(rng, lattice, 1) for _ in range(2)])
    series = simulate(rng, lattice, effect, blocks(frames, 2), order=2)
    problem = build_problem(series, options)
    usual, full = (
        SpikeSlabChain(problem, np.full(2, np.nan), new_stream(0), each) for each in (SLOW_INTERVAL, 1)
    )
    twin = Twin(series, problem.conditions, options, problem.priors, rng)
    seconds = best_seconds(usual.sweep, full.sweep, repeats=repeats, number=GIBBS_INTERVAL * SLOW_INTERVAL)
    seconds += best_seconds(twin.sweep, repeats=repeats, number=1)
    return [frames, *(f"{1000 * each:.3f}" for each in seconds), f"{seconds[2] / seconds[1]:.0f}"]


def whole_brain(dataset, sampler):
    series = real_series(dataset, contrasts={})
    start = time.perf_counter()
    result = fit(series, sampler)
    seconds, posterior = time.perf_counter() - start, result.posterior
    parcel, (first, second) = map_of(result, "parcel"), series.lattice.edges.T
    steps = np.abs(result.activation_probability[:, first] - result.activation_probability[:, second])
    is_border = parcel[first] != parcel[second]
    return [
        dataset,
        f"{series.lattice.size} × {len(series.contrast_names)}",
        f"{seconds:.1f}",
        posterior.draws,
        "yes" if posterior.converged else "no",
        ", ".join(str(fdr_set(each, 0.05, floor=0).sum()) for each in result.activation_probability),
        f"{steps[:, is_border].mean():.3f} / {steps[:, ~is_border].mean():.3f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", default=["forrest_localizer", "fsl_av"])
    parser.add_argument("--repeats", type=int, default=7, help="of each timed sweep")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="a few draws, which cannot converge")
    arguments = parser.parse_args()
    print(f"{hardware()}; milliseconds a sweep for 216 voxels, two conditions and AR(2)\n")
    rows = [sweeps(frames, arguments.repeats) for frames in (100, 400, 1600)]
    print_table(["Volumes", "Usual sweep", "Noise drawn every sweep", "Twin", "Twin over that"], rows)
    sampler = Sampler(chains=2, warmup=4, draws=4) if arguments.quick else Sampler(threads=arguments.threads)
    header = [
        "Dataset",
        "Voxels × conditions",
        "Seconds",
        "Draws per chain",
        "Converged",
        "Marked by the paper's `fdr`",
    ]
    rows = [whole_brain(dataset, sampler) for dataset in arguments.datasets]
    print_table([*header, "Mean step in inclusion, across borders / elsewhere"], rows)


if __name__ == "__main__":
    main()
