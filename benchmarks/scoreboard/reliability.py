"""Whether probabilities come true: of the voxels that are given a probability near p, the share that is active."""

from pathlib import Path

import numpy as np

EDGES = np.arange(1, 11) / 10
"""The lower end of each bin. The last is for the voxels at exactly 1."""
BINS = {"0.3 to 0.6": slice(2, 5), "0.6 to 0.9": slice(5, 8), "Over 0.9": slice(8, None)}


def tally(probabilities, is_true):
    """(3, bins): the voxels, the sum of their probabilities, and the true ones."""
    bins = np.digitize(probabilities, EDGES)
    weights = (np.ones(len(bins)), probabilities, is_true)
    return np.array([np.bincount(bins, own, len(EDGES) + 1)[1:] for own in weights]).round(2).tolist()


def tally_of(result, truth, stat="pactive"):
    """Of one of a result's maps, or with `stat=None` of the model's own probability of being active."""
    maps = {own.stat: own.values for own in result.maps}
    if stat and stat not in maps:
        return tally(np.zeros(1), np.zeros(1))
    probabilities = maps[stat] if stat else result.case.posterior.activation
    return tally(probabilities, (truth != 0) & (np.sign(truth) == np.sign(maps["effect"])))


def reliability_cells(tallies):
    """For each bin, "stated: true"."""
    total = np.sum(tallies, axis=0)
    cells = []
    for bins in BINS.values():
        count, stated, true = total[:, bins].sum(axis=1)
        cells.append(f"{stated / count:.2f}: {true / count:.2f}" if count else "n/a")
    return cells


def covered(result, truth):
    """The significant voxels whose 95% interval holds the true effect, and all significant voxels."""
    posterior = result.case.posterior
    is_significant = result.decision.labels != 0
    is_covered = np.abs(posterior.mean - truth) <= 1.96 * np.sqrt(posterior.variance)
    return int(np.sum(is_covered & is_significant)), int(is_significant.sum())


def draw(curves):
    """`curves` holds the tallies of each line, by its label."""
    from matplotlib.figure import Figure

    figure = Figure((5.2, 4.4), dpi=100, layout="constrained")
    panel = figure.subplots()
    panel.plot([0, 1], [0, 1], color="#9aa3ad", linestyle=":", label="Perfect")
    for (label, tallies), colour in zip(curves.items(), ("#0072b2", "#d55e00"), strict=True):
        total = np.sum(tallies, axis=0)
        total[:, -2] += total[:, -1]
        counts, stated, true = total[:, :-1]
        panel.plot(stated / counts, true / counts, "o-", color=colour, label=label)
    panel.set(
        xlabel="Stated probability", ylabel="Share of those voxels that is active", xlim=(0, 1), ylim=(0, 1)
    )
    panel.legend(frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs/reliability.png", metadata={"Software": None})
