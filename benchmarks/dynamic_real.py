"""All five models on one real run: python -m benchmarks.dynamic_real"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np

from bayesbold.plugin import NeedsSeries
from bayesbold.sampler import Lattice, Sampler
from bayesbold_spatiotemporal import bayesbold_models
from benchmarks.real_data import real_task
from benchmarks.timing import hardware, print_table


def first_voxels(series, count):
    run, lattice = series.runs[0], Lattice(np.ones((count, 1, 1), bool))
    cut = {name: getattr(run, name)[..., :count] for name in ("signal", "autoregression", "design_of_voxel")}
    return replace(series, lattice=lattice, runs=(replace(run, **cut),))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", default="decnef_perception")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="one slice of haxby_1slice")
    arguments = parser.parse_args()
    task = real_task("haxby_1slice" if arguments.quick else arguments.dataset)
    estimate = task.question(task.plan.contrasts[0], [0]).estimate
    series, rows = task.series(task.plan.contrasts, (0,), NeedsSeries()), []
    for model in bayesbold_models():
        options = model.options()
        data = series if isinstance(model.needs(options), NeedsSeries) else estimate
        # This compiles the kernels.
        model.fit(first_voxels(series, 8) if data is series else data, options, Sampler(warmup=4, draws=4))
        start = time.perf_counter()
        fit = model.fit(data, options, Sampler(threads=arguments.threads))
        seconds, found = time.perf_counter() - start, fit.details
        figures = [
            found["SaturatedDeviance"]["Mean"],
            found["Deviance"]["Mean"],
            found["EffectiveParameters"],
            found["DIC"],
        ]
        converged = "yes" if fit.posterior.converged else "no"
        rows.append(
            [
                f"`{model.name}`",
                f"{seconds:.1f}",
                fit.posterior.draws,
                converged,
                found.get("ChangingVoxels", ""),
            ]
            + [f"{each:,.0f}" for each in figures]
        )
        del fit
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{hardware()}; {series.runs[0].signal.shape} volumes and voxels; peak memory {peak:.2f} GB\n")
    header = ["Model", "Seconds", "Draws per chain", "Converged", "Changing voxels"]
    print_table([*header, "Saturated deviance", "Deviance", "Parameters", "DIC"], rows)


if __name__ == "__main__":
    main()
