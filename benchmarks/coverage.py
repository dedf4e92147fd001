"""The coverage of `spatial`'s intervals on fields from its own prior: python -m benchmarks.coverage"""

import numpy as np

from bayesbold.config.models import choose_model
from bayesbold.config.schema import Config
from bayesbold.decisions.rules.excursion import excursion_set
from bayesbold.sampler import Lattice, Sampler
from benchmarks.timing import print_table
from tests.support.fields import ellipsoid, simulate_estimate


def coverage(repeats):
    lattice, rng, chosen = (
        Lattice(ellipsoid((16, 16, 12))),
        np.random.default_rng(0),
        choose_model("spatial", Config()),
    )
    values, vectors = np.linalg.eigh(lattice.laplacian().toarray())
    covered, held, sizes = [], [], []
    for seed in range(repeats):
        truth = vectors[:, 1:] @ (rng.normal(size=lattice.rank) / np.sqrt(rng.uniform(0.5, 3) * values[1:]))
        data = simulate_estimate(lattice, truth, rng, standard_error=rng.uniform(0.1, 0.4, lattice.size))
        posterior = chosen.model.fit(data, chosen.options, Sampler(seed=seed, keep_joint=True)).posterior
        covered.append(np.mean(np.abs(posterior.mean - truth) < 1.96 * np.sqrt(posterior.variance)))
        marked = excursion_set(
            posterior.joint, np.arange(lattice.size), np.abs(posterior.z), posterior.mean > 0, 0.95
        )
        held.append((truth * posterior.mean > 0)[marked].all())
        sizes.append(marked.sum())
    error = np.sqrt(0.95 * 0.05 / repeats)
    print_table(
        [
            "Fields drawn from the model",
            "95% intervals that cover",
            "95% excursion sets with no error",
            "Their mean size",
        ],
        [
            [
                repeats,
                f"{np.mean(covered):.1%}",
                f"{np.mean(held):.1%} ± {error:.1%}",
                f"{np.mean(sizes):.0f} of {lattice.size}",
            ]
        ],
    )


if __name__ == "__main__":
    coverage(400)
