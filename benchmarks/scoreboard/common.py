"""What the scoreboard's tests share: fitting, scoring and running cases."""

import sys
from collections import defaultdict
from itertools import product

import numpy as np

from bayesbold.config.models import choose_model
from bayesbold.demo.smoothing import FWHMS_MM, THRESHOLDS, smoothed_analysis
from bayesbold.refinement.refine import unrefined
from bayesbold.results.threshold import fit_and_threshold
from benchmarks import made_up
from benchmarks.made_up import DATASETS
from benchmarks.real_data import as_taken_by

OURS = ("sparse", "spatial")
SHORT_NAMES = [name.split("_")[0] for name in DATASETS]


def fit(task, name, contrast):
    """The result of the model's default decision. A model of several maps gets each run's."""
    chosen, inputs = choose_model(name, task.config), [contrast]
    if chosen.joins_maps:
        inputs = [task.contrast([run]) for run in range(len(task.runs))]
    if getattr(chosen.needs, "two_resolutions", False):
        inputs[1] = made_up.coarser(inputs[1])
        contrast = inputs[0]
    inputs = [as_taken_by(chosen, each) for each in inputs]
    outputs = [contrast] if chosen.merges_maps else inputs
    return fit_and_threshold(chosen, inputs, [task.evidence(each) for each in outputs])[0]


def labels_of(task, name, contrast):
    return fit(task, name, contrast).decision.labels


def peers(contrast):
    """They get the plain fit, since that is what their users have."""
    contrast = unrefined(contrast)
    analyses = {fwhm: smoothed_analysis(contrast, fwhm) for fwhm in FWHMS_MM}
    return {f"{fwhm} mm, {rule}": analyses[fwhm].labels[rule] for fwhm, rule in product(FWHMS_MM, THRESHOLDS)}


def score(labels, truth):
    """Dice, true marks and all marks. A mark of the wrong sign is false."""
    hits, marks = np.sum((labels != 0) & (labels == np.sign(truth))), np.count_nonzero(labels)
    return 2 * hits / (marks + np.count_nonzero(truth)), hits, marks


def false_share(scores):
    _, hits, marks = np.sum(scores, axis=0)
    return f"{1 - hits / marks:.0%}" if marks else "n/a"


def dice(scores):
    return f"{np.mean(scores, axis=0)[0]:.2f}"


def share(counts):
    """Of pairs of a part and a whole, summed over the draws."""
    part, whole = np.sum(counts, axis=0)
    return f"{part / whole:.2f}" if whole else "n/a"


def run_all(pool, work, cases):
    """For each method, its results by case. They also go to stderr as they come."""
    results = defaultdict(dict)
    for case, found in zip(cases, pool.map(work, cases), strict=True):
        print(case, found, file=sys.stderr)
        for method, value in found.items():
            results[method][case] = value
    return results


def where(results, *wanted):
    """The results whose case starts like this; None matches anything."""
    return [
        value
        for case, value in results.items()
        if all(b in (None, a) for a, b in zip(case, wanted, strict=False))
    ]


def effects_and_labels(task, contrast, fwhms_mm, kernel_name):
    """By method: our models, and each kernel with its cluster test. `kernel_name` has a {} for the width."""
    results = {f"`{name}`": fit(task, name, contrast) for name in OURS}
    found = {name: (result.maps[0].values, result.decision.labels) for name, result in results.items()}
    for fwhm in fwhms_mm:
        analysis = smoothed_analysis(unrefined(contrast), fwhm)
        found[kernel_name.format(fwhm)] = analysis.effect, analysis.labels["cluster FWE"]
    return found
