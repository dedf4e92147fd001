"""Study 3.3.2 of the thesis: pairs of correlated 50 × 50 fields, in noise."""

import numpy as np
from scipy import linalg

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Lattice, Sampler
from benchmarks.presurgical.simulate import parse
from benchmarks.timing import print_table
from tests.presurgical.maps import PRINTED, fit

MIXTURES = {0.25: 1 / (15**0.5 + 1), 0.5: 1 / (3**0.5 + 1), 0.75: 3 / (7**0.5 + 3)}
"""Table 3.1: the share of the first field in the second that gives each correlation."""
THESIS = {
    "mcar": ("lowest", "lowest overall"),
    "cwas": ("close to mcar", "grows with noise and correlation"),
    "samcar1": ("close to mcar", ""),
    "samcar2": ("", ""),
    "samcar3": ("", "lowest at 0.75"),
    "mixed": ("highest", ""),
}
"""Its text's account of Figures 3.3 and 3.4, which have no table."""


def estimate(name, data, sampler):
    if name == "cwas":
        return np.array(
            [fit(name, ZMaps(data.lattice, row[None]), sampler).posterior.mean for row in data.values]
        )
    return np.broadcast_to(
        fit(name, data, sampler, **PRINTED.get(name, {})).posterior.mean, data.values.shape
    )


def errors(name, data, truth, sampler):
    """The squared error of μ, and the error of the correlation between the two maps."""
    found = estimate(name, data, sampler)
    return np.mean((found - truth) ** 2), np.corrcoef(found)[0, 1] - np.corrcoef(truth)[0, 1]


def main():
    settings, rng = parse(__doc__, repeats=1), np.random.default_rng(0)
    sampler = Sampler(1, *((2, 4) if settings.quick else (500, 500)))
    lattice = Lattice(np.ones((50, 50, 1), bool))
    precision = (np.diag(lattice.graph.degree) - 0.999 * lattice.adjacency.toarray()) / 4
    first, second = linalg.solve_triangular(linalg.cholesky(precision), rng.normal(size=(lattice.size, 2))).T
    found, header = {name: [] for name in THESIS}, []
    for variance in (0.5, 1):
        for correlation, share in MIXTURES.items():
            truth = np.array([first, share * first + (1 - share) * second])
            sets = [
                ZMaps(lattice, np.float32(rng.normal(truth, variance**0.5))) for _ in range(settings.repeats)
            ]
            header.append(f"τ² {variance}, r {correlation}")
            for name, cells in found.items():
                cells.append(np.mean([errors(name, data, truth, sampler) for data in sets], axis=0))
    for kind, title in enumerate(["Mean squared error of μ", "Bias of the correlation"]):
        rows = [[name, *(f"{cell[kind]:.3f}" for cell in found[name]), THESIS[name][kind]] for name in THESIS]
        print_table([title, *header, "In the thesis"], rows)


if __name__ == "__main__":
    main()
