"""A run's design: conditions, confounds, drift and a constant."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.config.sections import DesignConfig
from bayesbold.dataset.events import Course, Regressor
from bayesbold.design.contrasts import Weights
from bayesbold.design.drift import cosines
from bayesbold.design.hrf import Hrf
from bayesbold.errors import DataError
from bayesbold.notices import warn
from bayesbold.plugin.inputs import ColumnKind
from bayesbold.text import listed

FEWEST_DEGREES = 10
_DEPENDENT = 1e-6


def censored_volumes(matrix: Floats) -> Bools:
    """Those that some column of a design matrix singles out."""
    differs = ~np.isclose(matrix, np.median(matrix, axis=0), atol=1e-6)
    return np.asarray(differs[:, differs.sum(axis=0) == 1].any(axis=1))


@dataclass(frozen=True)
class Design:
    """The columns that do not depend on the slice, and the recipe for those that do."""

    stimuli: Mapping[str, Course]
    has_derivatives: bool
    hrf: Hrf
    frame_times: Floats
    nuisance: Floats
    columns: tuple[str, ...]
    kinds: tuple[ColumnKind, ...]

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.frame_times) - len(self.columns)

    @property
    def is_censored(self) -> Bools:
        """The volumes that have a column of their own, and so enter no estimate."""
        return censored_volumes(self.nuisance)

    def matrices(self, shifts: Floats, hrf: Hrf | None = None) -> Floats:
        """(shifts, time, columns), for slices acquired `shifts` seconds after the frame times."""
        task = _task_columns(
            self.stimuli, hrf or self.hrf, self.frame_times + shifts[:, None], self.has_derivatives
        )
        return np.concatenate(
            [task, np.broadcast_to(self.nuisance, (len(shifts), *self.nuisance.shape))], axis=2
        )

    def matrix(self) -> Floats:
        middle: Floats = self.matrices(np.zeros(1))[0]
        return middle

    def vector(self, weights: Weights) -> Floats | None:
        """None if one of the contrast's conditions does not occur in this run."""
        if not set(weights) <= set(self.stimuli):
            return None
        return np.array(
            [weights.get(name, 0.0) for name in self.stimuli]
            + [0.0] * (len(self.columns) - len(self.stimuli))
        )

    def variance_inflation(self, vector: Floats) -> float:
        """The contrast's variance, over what it would be if no two columns were correlated."""
        matrix, used = self.matrix(), vector != 0
        alone = np.sum(vector[used] ** 2 / (len(matrix) * matrix[:, used].var(axis=0)))
        return float(np.sum((vector @ np.linalg.pinv(matrix, rcond=1e-13)) ** 2) / alone)


def build_design(
    stimuli: Mapping[str, Course],
    confounds: Mapping[str, Floats],
    frame_times: Floats,
    config: DesignConfig,
    name: str,
) -> Design:
    """Raises `DataError` for a design that is singular, or too large for the run."""
    hrf = Hrf(config.hrf)
    stimuli = with_response(stimuli, hrf, frame_times, name)
    task = [*stimuli, *(f"{condition}_derivative" for condition in stimuli if config.hrf_derivative)]
    drift = cosines(frame_times, config.high_pass_seconds)
    _check_length(len(frame_times), len(task) + 1, name)
    nuisance = _independent({"constant": np.ones(len(frame_times)), **drift, **confounds})
    _check_length(len(frame_times), len(task) + len(nuisance), name)
    kinds: dict[str, ColumnKind] = {column: "confound" for column in confounds if column in nuisance}
    kinds |= {column: "drift" for column in drift if column in nuisance}
    kinds["constant"] = "constant"
    task_kinds: list[ColumnKind] = [
        "condition" if i < len(stimuli) else "derivative" for i in range(len(task))
    ]
    design = Design(
        stimuli=stimuli,
        has_derivatives=config.hrf_derivative,
        hrf=hrf,
        frame_times=frame_times,
        nuisance=np.column_stack([nuisance[column] for column in kinds]),
        columns=_distinct([*task, *kinds]),
        kinds=(*task_kinds, *kinds.values()),
    )
    _check_rank(design, name)
    return design


def with_response(
    stimuli: Mapping[str, Course], hrf: Hrf, frame_times: Floats, name: str
) -> dict[str, Course]:
    """Drop a condition whose response falls, all but its faint tail, outside the run."""
    kept = {}
    for condition, stimulus in stimuli.items():
        peaks = stimulus.times if isinstance(stimulus, Regressor) else stimulus.onsets + hrf.delay
        after_onsets = np.concatenate([peaks, frame_times])
        peak = np.abs(hrf.convolve(stimulus, after_onsets)).max()
        if np.abs(hrf.convolve(stimulus, frame_times)).max() > 0.1 * peak:
            kept[condition] = stimulus
        else:
            warn(
                "response_outside_run",
                f"{name}: the response to '{condition}' falls outside the run, so it is left out.",
            )
    if not kept:
        raise DataError(f"{name}: no event has a response within the run")
    return kept


def _task_columns(stimuli: Mapping[str, Course], hrf: Hrf, times: Floats, with_derivatives: bool) -> Floats:
    columns = [hrf.convolve(stimulus, times) for stimulus in stimuli.values()]
    for stimulus, main in zip(stimuli.values() if with_derivatives else (), list(columns), strict=False):
        slope = (hrf.convolve(stimulus, times + 0.05) - hrf.convolve(stimulus, times - 0.05)) / 0.1
        # Orthogonal to its regressor, so that the effect keeps its meaning.
        columns.append(
            slope - main * (slope * main).sum(-1, keepdims=True) / (main**2).sum(-1, keepdims=True)
        )
    return np.stack(columns, axis=-1)


def _independent(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """Without the nuisance columns that earlier ones already span, which changes no estimate."""
    kept: dict[str, Floats] = {}
    basis = np.empty((0, len(columns["constant"])))
    for name, column in columns.items():
        rest = column - basis.T @ (basis @ column)
        rest -= basis.T @ (basis @ rest)
        if np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(column):
            kept[name], basis = column, np.vstack([basis, rest / np.linalg.norm(rest)])
    return kept


def _distinct(names: list[str]) -> tuple[str, ...]:
    """A condition may be called `constant`; it keeps its name, and the later column yields."""
    unique: list[str] = []
    for name in names:
        while name in unique:
            name += "_"
        unique.append(name)
    return tuple(unique)


def _check_length(volumes: int, columns: int, name: str) -> None:
    if volumes - columns < FEWEST_DEGREES:
        raise DataError(
            f"{name}: {volumes} volumes are too few for {columns} columns; "
            f"at least {FEWEST_DEGREES} degrees of freedom must remain"
        )


def _check_rank(design: Design, name: str) -> None:
    matrix = design.matrix()
    _, strengths, directions = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0), full_matrices=False)
    if strengths[-1] < _DEPENDENT / 10 * strengths[0]:
        tied = np.abs(directions[strengths < _DEPENDENT / 10 * strengths[0]]).max(axis=0) > 0.01
        columns = listed(
            f"'{column}'" for column, is_tied in zip(design.columns, tied, strict=True) if is_tied
        )
        raise DataError(f"{name}: the design is singular; the columns {columns} cannot be told apart")
