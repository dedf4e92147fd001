"""Turns a run that was read into percent signal change, on the voxels that every run can give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.checks.copies import are_one_run
from bayesbold.checks.quality import check_damage
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.confounds import MOTION, framewise_displacement
from bayesbold.dataset.runs import Run
from bayesbold.errors import DispensableRunError, blaming
from bayesbold.notices import issue
from bayesbold.preprocess.distortion_fit import DistortionFit
from bayesbold.preprocess.motion import Sampled

LEAST_SIGNAL_TO_NOISE = 2.0


@dataclass(frozen=True)
class PreprocessedRun:
    """A run's steady-state volumes on the task's lattice."""

    signal: Float32s
    """(time, voxels), in percent of each voxel's mean, less 100."""
    source_voxels: Ints
    """(voxels, 3): the nearest voxel of the run's own grid. On a surface, (vertices, 1): the hemisphere."""
    dummy_scans: int
    confounds: Mapping[str, Floats]
    """Every volume's, the dummy scans included."""
    motion_corrected: bool
    censored: Sequence[int] = ()
    """The numbers of the damaged volumes, from 0."""
    distortion: DistortionFit | None = None


def refuse_copies(files: Sequence[Run], runs: Sequence[PreprocessedRun]) -> None:
    """The scanner's motion-corrected copy goes, or else the later one."""
    for pair in combinations(range(len(runs)), 2):
        first, second = (runs[number] for number in pair)
        if are_one_run(first.signal, second.signal, second.dummy_scans - first.dummy_scans):
            kept, copy = sorted(
                (files[number] for number in pair),
                key=lambda run: "MOCO" in str(run.echoes[0].metadata().get("ImageType")),
            )
            with blaming(copy.name):
                raise DispensableRunError(
                    f"{copy.path}: it has the same noise as {kept.name}, so the two are one scan, which may count once"
                )


def is_usable(signal: Float32s) -> Bools:
    """Whether each of (time, voxels) is finite, and has a mean that stands clear of its noise."""
    mean = signal.mean(axis=0, dtype=float)
    variance = np.einsum("tv,tv->v", signal, signal, dtype=float) / len(signal) - mean**2
    usable: Bools = mean > LEAST_SIGNAL_TO_NOISE * np.sqrt(np.abs(variance))
    return usable


def scaled_run(acquisition: Acquisition, sample: Sampled, dummy_scans: int, taken: Ints) -> PreprocessedRun:
    """The columns `taken` of the sample, in that order. The sample's own signal is overwritten."""
    is_whole = np.array_equal(taken, np.arange(sample.signal.shape[1]))
    signal = sample.signal if is_whole else _compacted(sample.signal, taken)
    mean = signal.mean(axis=0, dtype=float).astype(np.float32)
    signal -= mean
    signal *= 100 / mean
    censored = sample.censored.tolist()
    issue(*check_damage(acquisition.run.name, censored, len(signal), sample.worst_damage))
    confounds = acquisition.confounds
    confounds = _own_confounds(signal, sample.motion, dummy_scans) if confounds is None else confounds
    return PreprocessedRun(
        signal, sample.source_voxels[taken], dummy_scans, confounds, sample.motion is not None, censored
    )


def _compacted(signal: Float32s, taken: Ints) -> Float32s:
    """Some columns, in the signal's own memory: a long run may not fit twice."""
    compact = signal.ravel()[: len(signal) * len(taken)].reshape(len(signal), -1)
    for source, target in zip(signal, compact, strict=True):
        target[:] = source[taken]
    return compact


def _own_confounds(signal: Float32s, motion: Floats | None, dummy_scans: int) -> dict[str, Floats]:
    columns: dict[str, Floats] = {"global_signal": signal.mean(axis=1, dtype=float)}
    if motion is not None:
        columns |= dict(zip(MOTION, motion.T, strict=True))
        columns["framewise_displacement"] = framewise_displacement(motion)
    padded = {name: np.append(np.full(dummy_scans, np.nan), values) for name, values in columns.items()}
    volumes = np.arange(dummy_scans + len(signal))
    return padded | {
        f"non_steady_state_outlier{index:02}": 1.0 * (volumes == index) for index in range(dummy_scans)
    }
