"""Whether the tuned constants hold on a scanner that had no say in them.

Each constant is tried on both sides of its default. For each dataset, the other three choose its value by their
mean Dice, and the choice is scored on the one that was left out.
"""

from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from bayesbold.evidence import neighbour_noise
from bayesbold.first_level import shared_noise
from bayesbold.refinement import search
from bayesbold.refinement.refine import refine
from benchmarks.made_up import DATASETS
from benchmarks.scoreboard.common import SHORT_NAMES, labels_of, run_all, score, where
from benchmarks.scoreboard.patches import patch_scene
from benchmarks.timing import print_table

ALTERNATIVES = {
    (shared_noise, "MOST_COMPONENTS"): (14, 40),
    (shared_noise, "RIDGE"): (0.1, 2.0),
    (shared_noise, "LOUD_Z"): (2.6, 3.6),
    (search, "SEARCH_FWHM_MM"): (3.0, 8.0),
    (neighbour_noise, "REDUNDANCY_WEIGHT"): (0.0, 5.0),
}
SCENES = (("standard", 0), ("standard", 1), ("late", 2), ("late", 3))
SHORT_CHAINS = {"chains": 2, "warmup": 40, "draws": 40}


def dice_under(task, plain, truth, settings):
    with ExitStack() as patches:
        for (module, name), value in settings.items():
            patches.enter_context(patch.object(module, name, value))
        return score(labels_of(task, "sparse", refine(plain, task.config.inference)), truth.effect)[0]


def held_out_case(case):
    task, truth = patch_scene(*case)
    sampler = task.config.sampler.model_copy(update=SHORT_CHAINS)
    task = replace(task, config=task.config.model_copy(update={"sampler": sampler}))
    plain = task.plain_contrast()
    found = {"default": dice_under(task, plain, truth, {})}
    for constant, values in ALTERNATIVES.items():
        for value in values:
            found[constant[1], value] = dice_under(task, plain, truth, {constant: value})
    return found


def held_out(pool, arguments):
    results = run_all(pool, held_out_case, [(dataset, *scene) for dataset in DATASETS for scene in SCENES])

    def by_dataset(key):
        return [np.mean(where(results[key], dataset)) for dataset in DATASETS]

    default = by_dataset("default")
    rows = [["The defaults", "", *(f"{own:.3f}" for own in default), f"{np.mean(default):.3f}"]]
    for (module, name), alternatives in ALTERNATIVES.items():
        values = [getattr(module, name), *alternatives]
        scores = np.array([default, *(by_dataset((name, value)) for value in alternatives)])
        choices = (scores.sum(axis=1, keepdims=True) - scores).argmax(axis=0)
        left_out = scores[choices, np.arange(len(DATASETS))]
        cells = [f"{own:.3f} ({values[choice]:g})" for own, choice in zip(left_out, choices, strict=True)]
        tried = f"{alternatives[0]:g}, **{values[0]:g}**, {alternatives[1]:g}"
        rows.append([f"`{name}`", tried, *cells, f"{left_out.mean():.3f}"])
    print_table(["Dice, and the others' choice", "Tried", *SHORT_NAMES, "Mean"], rows)
