"""Table 4.2 of the thesis: the mean squared error of `svc` and `cwas` on a fine Z map."""

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Sampler
from benchmarks.presurgical.simulate import parse, study_4_3
from benchmarks.timing import print_table
from tests.presurgical.maps import PRINTED, fit

THESIS = {
    2: [(0.055, 0.779), (0.057, 0.780), (0.058, 0.781)],
    4: [(0.071, 1.534), (0.073, 1.535), (0.075, 1.536)],
    9: [(0.093, 3.418), (0.096, 3.419), (0.099, 3.419)],
    25: [(0.127, 9.454), (0.132, 9.454), (0.137, 9.455)],
}
"""For each τ², and SNR 1 to 3: the errors of SVC and CWAS."""


def squared_error(name, data, truth, sampler):
    """Less the Monte Carlo variance that short chains add."""
    posterior = fit(name, data, sampler, **PRINTED.get(name, {})).posterior
    return np.mean((posterior.mean - truth) ** 2 - posterior.monte_carlo_error**2)


def errors(snr, noise_variance, rng, sampler):
    data, truth = study_4_3(snr, noise_variance, rng)
    fine = ZMaps(data.lattice, data.values[:1])
    return squared_error("svc", data, truth, sampler), squared_error("cwas", fine, truth, sampler)


def main():
    settings, rng, rows = parse(__doc__, repeats=1), np.random.default_rng(0), []
    sampler = Sampler(2, *((2, 4) if settings.quick else (150, 100)), threads=settings.threads)
    for variance, printed in THESIS.items():
        for snr, (thesis_svc, thesis_cwas) in enumerate(printed[:1] if settings.quick else printed, 1):
            svc, cwas = np.mean(
                [errors(snr, variance, rng, sampler) for _ in range(settings.repeats)], axis=0
            )
            figures = [f"{each:.3f}" for each in (svc, thesis_svc, cwas, thesis_cwas, cwas / variance)]
            rows.append([variance, snr, *figures, f"{cwas / svc:.0f}"])
    print_table(["τ²", "SNR", "svc", "Thesis", "cwas", "Thesis", "cwas / τ²", "cwas / svc"], rows)


if __name__ == "__main__":
    main()
