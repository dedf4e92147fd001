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


def main():
    settings, rng, rows, ratios = parse(__doc__, repeats=6), np.random.default_rng(0), [], []
    sampler = Sampler(2, *((2, 4) if settings.quick else (150, 100)), threads=settings.threads)
    for variance, printed in THESIS.items():
        for snr, (thesis_svc, thesis_cwas) in enumerate(printed[:1] if settings.quick else printed, 1):
            studies = [study_4_3(snr, variance, rng) for _ in range(settings.repeats)]
            svc = np.array([squared_error("svc", *each, sampler) for each in studies])
            data, truth = studies[0]  # the error of cwas is nearly all noise, and hardly varies
            cwas = squared_error("cwas", ZMaps(data.lattice, data.values[:1]), truth, sampler)
            ratios += list(svc / thesis_svc)
            rows.append([variance, snr, _with_error(svc), thesis_svc, f"{cwas:.3f}", thesis_cwas])
    print_table(["τ²", "SNR", "svc", "Thesis", "cwas", "Thesis"], rows)
    print(f"svc over the thesis's, in {len(ratios)} data sets: {_with_error(ratios)}")


def _with_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.3f}"


if __name__ == "__main__":
    main()
