"""Section 2.4 of the thesis: the false-negative rate against the threshold on the loss scale."""

import numpy as np

from bayesbold.sampler import Sampler
from benchmarks.presurgical.simulate import parse, study_2_4
from benchmarks.timing import print_table
from tests.presurgical.maps import PRINTED, fit

THRESHOLDS = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8])
METHODS = {
    "cwas, Beta(2, 2)": ("cwas", {}, 200),
    "cwas, Beta(1, 3)": ("cwas", {"alpha": 1, "beta": 3}, 200),
    "cwas, Beta(3, 1)": ("cwas", {"alpha": 3, "beta": 1}, 200),
    "bn": ("bn", {}, 100),
    "rh": ("rh", PRINTED["rh"], 600),
    "rh, pseudo-likelihood": ("rh", {"pseudo_likelihood": True, **PRINTED["rh"]}, 600),
}
"""The model, its options and its warm-up."""
THESIS = {
    (1, "cwas, Beta(1, 3)"): "lowest of the three priors",
    (3, "cwas, Beta(1, 3)"): "highest of the three priors",
    **{(snr, name): "above cwas" for snr in (1, 2, 3) for name in ("bn", "rh, pseudo-likelihood")},
}
"""Its text's account of Figure 2.1, which has no table."""


def rates(data, active, method, settings):
    """The false-negative rate at each threshold, then the false-positive rate at 0.2."""
    name, options, warmup = METHODS[method]
    sampler = Sampler(2, *((2, 4) if settings.quick else (warmup, 150)), threads=settings.threads)
    strength = np.abs(fit(name, data, sampler, **options).posterior.z)
    scale = strength / strength.max()
    return [*(scale[active, None] < THRESHOLDS).mean(axis=0), (scale[~active] >= 0.2).mean()]


def main():
    settings, rng, rows = parse(__doc__, repeats=1), np.random.default_rng(0), []
    for snr in (1,) if settings.quick else (1, 2, 3):
        studies = [study_2_4(snr, 1, rng) for _ in range(settings.repeats)]
        for method in METHODS:
            found = np.mean([rates(*study, method, settings) for study in studies], axis=0)
            rows.append([snr, method, *(f"{each:.3f}" for each in found), THESIS.get((snr, method), "")])
    header = [f"FNR at {each}" for each in THRESHOLDS]
    print_table(["SNR", "Model", *header, "FPR at 0.2", "The thesis's FNR"], rows)


if __name__ == "__main__":
    main()
