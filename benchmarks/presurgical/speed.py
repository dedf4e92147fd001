"""A `cwas` sweep against its scalar twin, and each model's time to convergence."""

import time

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Sampler, new_stream
from benchmarks.presurgical.simulate import parse, study_2_4, study_4_3
from benchmarks.timing import best_seconds, hardware, print_table
from tests.presurgical.cwas_twin import ScalarCwas
from tests.presurgical.maps import MODELS, fit


def sweep_row(data, rng):
    ours = MODELS["cwas"].chain_type(data, MODELS["cwas"].options(), new_stream(0))
    tuned, twin = (
        1e9 * each / data.lattice.size for each in best_seconds(ours.sweep, ScalarCwas(data, rng).sweep)
    )
    return [data.lattice.size, f"{tuned:.1f}", f"{twin:.1f}", f"{twin / tuned:.1f}"]


def convergence_row(name, data, sampler):
    fit(name, data, Sampler(2, 2, 4))  # compiles
    start = time.perf_counter()
    found = fit(name, data, sampler)
    seconds, posterior = time.perf_counter() - start, found.posterior
    worst = max(scalar.rhat for scalar in posterior.scalars.values())
    verdict = [("no", "yes")[posterior.converged], f"{posterior.converged_share:.1%}", f"{worst:.2f}"]
    return [name, data.lattice.size, f"{seconds:.1f}", f"{posterior.warmup} + {posterior.draws}", *verdict]


def main():
    settings, rng = parse(__doc__, models=list(MODELS), spatial_percent=0), np.random.default_rng(0)
    sampler = Sampler(2, 2, 4) if settings.quick else Sampler(threads=settings.threads)
    pair = study_2_4(2, 2, rng, spatial_share=settings.spatial_percent / 100)[0]
    print(f"{hardware()}; {sampler.threads} threads\n")
    header = ["Voxels", "cwas sweep, ns a voxel", "Scalar twin", "Ratio"]
    print_table(header, [sweep_row(ZMaps(pair.lattice, pair.values[:1]), rng)])
    cases = [
        (name, ZMaps(pair.lattice, pair.values[: MODELS[name].takes.fewest])) for name in settings.models
    ]
    if "svc" in settings.models:
        cases.append(("svc", study_4_3(2, 4, rng)[0]))
    print_table(
        [
            "Model",
            "Voxels",
            "Seconds",
            "Sweeps a chain",
            "Converged",
            "Voxels converged",
            "Worst scalar R-hat",
        ],
        [convergence_row(name, data, sampler) for name, data in cases],
    )


if __name__ == "__main__":
    main()
