"""Speed beside peers, in one run: python -m benchmarks.speed --peers PYTHON

PYTHON belongs to a venv of its own, with the packages of the `peers` extra.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice, Sampler, new_stream
from bayesbold_spatiotemporal.spatial import Spatial, SpatialChain, SpatialOptions
from benchmarks.processes import BIN, bayesbold, fastest, measure
from benchmarks.real_data import CONTRASTS, DATA, real_estimate
from benchmarks.timing import best_seconds, hardware, print_table

PEERS = Path(__file__).parent / "peers"
FORREST = "forrest_localizer"
PEER_DRAWS = 300


def analyse(dataset, scratch, *flags, env=None, root=None):
    out = Path(tempfile.mkdtemp(dir=scratch))
    return bayesbold(
        root or DATA / dataset, out, "--contrast", f"main={CONTRASTS[dataset]}", *flags, env=env
    ), out


def nilearn_cost(scratch):
    return measure(sys.executable, PEERS / "nilearn_fit.py", DATA / FORREST, CONTRASTS[FORREST], scratch)


def commands(scratch, repeats):
    analyse(FORREST, scratch)
    rounds = [
        (
            nilearn_cost(scratch),
            analyse(FORREST, scratch)[0],
            analyse(FORREST, scratch, "--nprocs", "1")[0],
            analyse(FORREST, scratch, env={"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch)})[0],
        )
        for _ in range(repeats)
    ]
    nilearn, warm, single, cold = (fastest(each) for each in zip(*rounds, strict=True))
    rows = {
        "nilearn's fit and report": nilearn,
        "the default command": warm,
        "with `--nprocs 1`": single,
        "its first run, with empty caches": cold,
        "`--help`": fastest(measure(BIN / "bayesbold", "--help") for _ in range(repeats)),
    }
    print_table(
        [FORREST, "Seconds", "Times nilearn's", "Peak MB"],
        [
            [
                name,
                f"{each.seconds:.2f}",
                f"{each.seconds / nilearn.seconds:.2f}",
                round(each.megabytes) if name != "`--help`" else "",
            ]
            for name, each in rows.items()
        ],
    )


def threads():
    data = real_estimate(FORREST)
    one, two = best_seconds(
        *(lambda n=n: Spatial().fit(data, SpatialOptions(), Sampler(threads=n)) for n in (1, 2)), number=1
    )
    print_table(
        ["`spatial` to convergence", "One thread, s", "Two threads, s", "Ratio"],
        [[f"{data.lattice.size:,} voxels", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"]],
    )


def real_map(voxels=30_000):
    whole = real_estimate(FORREST)
    keep = np.argsort(np.argsort(whole.lattice.coordinates[:, 2], kind="stable")) < voxels
    arrays = (whole.effect, whole.unscaled_variance, whole.residual_squares, whole.degrees_of_freedom)
    return Estimate(Lattice(whole.lattice.to_volume(keep)), *(each[keep] for each in arrays))


def effective_draws(draws):
    """ArviZ's, for every sampler alike: of 2,000 voxels' means and squared deviations, and of the precision."""
    chosen = np.append(np.random.default_rng(0).choice(draws.shape[1] - 1, 2000, replace=False), -1)
    values = draws[None, :, chosen].astype(float)
    mean, square = (
        array_stats.ess(each, method="mean", chain_axis=0, draw_axis=1)
        for each in (values, (values - values.mean(axis=1)) ** 2)
    )
    return np.array([np.median(mean[:-1]), np.median(square[:-1]), mean[-1]])


def our_rates(data, options, draws=2000):
    """The time is the real sampler's, with its running summaries; the stored chain serves for ArviZ alone."""
    chain, stored = (
        SpatialChain(data, data.lattice, options, new_stream(0)),
        np.empty((draws, data.lattice.size + 1), np.float32),
    )
    for sweep in range(-200, draws):
        chain.sweep()
        if sweep < 0:
            chain.tune()
        stored[max(sweep, 0)] = np.append(chain.effect[:-1], np.log(chain.precision))
    Spatial().fit(data, options, Sampler(chains=1, draws=8))
    start = time.process_time()
    Spatial().fit(data, options, Sampler(chains=1, draws=draws))
    seconds = time.process_time() - start
    return stored, effective_draws(stored) / seconds


def samplers(scratch, python):
    data, options = real_map(), SpatialOptions()
    first, second = data.lattice.edges.T
    likelihood = data.likelihood(options.noise_shape, options.noise_rate)._asdict()
    np.savez(
        scratch / "map.npz",
        **likelihood,
        first=first,
        second=second,
        rank=data.lattice.rank,
        shape=options.precision_shape,
        rate=options.precision_rate,
    )
    stored, ours = our_rates(data, options)
    rows = [["BayesBOLD", *(f"{each:,.0f}" for each in ours), "", ""]]
    for peer in ("NumPyro", "nutpie"):
        measure(
            "taskset",
            "-c",
            "0",
            python,
            PEERS / "nuts.py",
            peer,
            scratch / "map.npz",
            PEER_DRAWS,
            scratch / "peer.npz",
        )
        result = np.load(scratch / "peer.npz")
        draws, sd = result["draws"], stored.std(axis=0, dtype=float)
        rates = effective_draws(draws) / result["seconds"]
        apart = np.sqrt(np.mean(((draws.mean(axis=0) - stored.mean(axis=0, dtype=float)) / sd) ** 2))
        cells = [f"{rate:.3g} (ours is {own / rate:.0f}×)" for rate, own in zip(rates, ours, strict=True)]
        rows.append([peer, *cells, f"{apart:.3f}", f"{np.median(draws.std(axis=0) / sd):.3f}"])
    print_table(
        [
            "Effective draws per CPU second",
            "Median voxel",
            "Its squared deviation",
            "Precision",
            "RMS difference of means, in sds",
            "Ratio of sds",
        ],
        rows,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, help="without it, NumPyro and nutpie are left out")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as scratch:
        # First, while this process is small: a child's peak memory starts from its parent's.
        commands(Path(scratch), arguments.repeats)
        threads()
        if arguments.peers:
            samplers(Path(scratch), arguments.peers)


if __name__ == "__main__":
    main()
