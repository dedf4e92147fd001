"""Study 3.3.1 of the thesis: six models on pairs of independent Z maps of one activation."""

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Sampler
from benchmarks.presurgical.simulate import parse, study_2_4
from benchmarks.timing import print_table
from tests.presurgical.maps import PRINTED, fit

FORMS = {name: (name, {}) for name in ("cwas", "mcar", "samcar1", "samcar2", "samcar3", "mixed")}
FORMS["samcar2, free noise"] = "samcar2", {"free_noise": True}
FORMS["samcar2, as printed"] = "samcar2", PRINTED["samcar2"]
SNRS = (1, 2, 3)
THRESHOLD = 0.2


def rates(name, options, data, active, sampler):
    """The false-negative and false-positive rates on the loss scale, averaged over the maps."""
    parts = [ZMaps(data.lattice, row[None]) for row in data.values] if name == "cwas" else [data]
    strength = np.abs(np.vstack([fit(name, part, sampler, **options).posterior.z for part in parts]))
    marked = strength >= THRESHOLD * strength.max(axis=1, keepdims=True)
    return 1 - marked[:, active].mean(), marked[:, ~active].mean()


def main():
    settings, rng = parse(__doc__, repeats=2, forms=list(FORMS)), np.random.default_rng(0)
    sampler = Sampler(2, *((2, 4) if settings.quick else (None, 150)), threads=settings.threads)
    studies = {snr: [study_2_4(snr, 2, rng) for _ in range(settings.repeats)] for snr in SNRS}
    rows = []
    for name in settings.forms:
        found = [
            np.mean([rates(*FORMS[name], *study, sampler) for study in studies[snr]], axis=0) for snr in SNRS
        ]
        rows.append([name, *(f"{each:.3f}" for each in np.transpose(found).ravel())])
    print_table(["Model", *(f"{kind}, SNR {snr}" for kind in ("FNR", "FPR") for snr in SNRS)], rows)


if __name__ == "__main__":
    main()
