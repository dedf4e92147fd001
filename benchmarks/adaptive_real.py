"""Time to convergence on a real whole brain: python -m benchmarks.adaptive_real"""

import argparse
import time

import numpy as np

from bayesbold.sampler import Sampler
from bayesbold_adaptive.models import Adaptive, Geman, Laplace
from benchmarks.real_data import real_estimate, real_series
from benchmarks.timing import hardware, print_table

SHORT = Sampler(chains=2, warmup=4, draws=4)


def measure(model, data, sampler, repeats, **settings):
    options, seconds = model.options(**settings), []
    model.fit(data, options, SHORT)  # compiles the kernels
    for _ in range(repeats):
        start = time.perf_counter()
        posterior = model.fit(data, options, sampler).posterior
        seconds.append(time.perf_counter() - start)
    return [
        ", ".join([f"`{model.name}`", *(f"`{key}={value}`" for key, value in settings.items())]),
        f"{min(seconds):.1f}",
        posterior.draws,
        "yes" if posterior.converged else "no",
        f"{np.quantile(posterior.ess, 0.01):.0f}",
        f"{posterior.z.max():.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", default="forrest_localizer")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="a few draws, which cannot converge")
    arguments = parser.parse_args()
    sampler = SHORT if arguments.quick else Sampler(threads=arguments.threads)
    estimate, series = real_estimate(arguments.dataset), real_series(arguments.dataset)
    rows = [
        measure(model, estimate, sampler, arguments.repeats) for model in (Adaptive(), Laplace(), Geman())
    ]
    rows += [
        measure(model, series, sampler, arguments.repeats, time_terms=3) for model in (Adaptive(), Laplace())
    ]
    print(f"{hardware()}; {estimate.lattice.size} voxels\n")
    print_table(["Model", "Seconds", "Draws per chain", "Converged", "ESS, 1st percentile", "Peak z"], rows)


if __name__ == "__main__":
    main()
