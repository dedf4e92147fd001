"""The real motor runs: each run's map is judged by the plain estimate of the other."""

from collections import defaultdict

import numpy as np

from bayesbold.contrast.statistics import z_map
from benchmarks.scoreboard.common import effects_and_labels
from benchmarks.surfaces.scenes import motor_task
from benchmarks.timing import print_table

CONTRASTS = {"foot": "RFoot-LFoot", "hand": "RHand-LHand", "mouth": "Tongue-LHand"}
KERNELS_MM = (0, 4, 6, 8, 10, 12, 16)
STRONG_Z = 3.1


def motor(*_):
    task = motor_task(contrasts=CONTRASTS)
    sums = defaultdict(float)
    for index in range(len(CONTRASTS)):
        for run in (0, 1):
            contrast = task.contrast([run], index)
            judge = task.plain_contrast([1 - run], index).estimate
            maps = effects_and_labels(task, contrast, KERNELS_MM, "{} mm kernel")
            z = z_map(judge)
            strong = np.sign(z) * (np.abs(z) > STRONG_Z)
            for method, (effect, labels) in maps.items():
                squares = (effect - judge.effect) ** 2
                count = np.count_nonzero(labels)
                dice = 2 * np.sum(labels * strong > 0) / (count + np.count_nonzero(strong))
                figures = (
                    squares.mean(),
                    np.mean(squares / judge.variance),
                    dice,
                    count,
                    np.sum(labels * z > 1.645),
                )
                sums[method] += np.array(figures) / (2 * len(CONTRASTS))
    rows = [
        [
            method,
            f"{squares**0.5:.3f}",
            f"{scaled**0.5:.3f}",
            f"{dice:.2f}",
            f"{count:.0f}",
            f"{recurring / count:.0%}",
        ]
        for method, (squares, scaled, dice, count, recurring) in sums.items()
    ]
    print_table(
        ["Method", "Error, in percent", "In standard errors", "Dice", "Significant", "That recur"], rows
    )
