"""Runs that are combined although they were encoded in different directions, and so are distorted differently."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from bayesbold.dataset.acquisition import FEWEST_SLICES, Acquisition
from bayesbold.dataset.fieldmaps import PARALLEL, READOUT_KEYS, encoding_direction
from bayesbold.dataset.runs import Fieldmap
from bayesbold.notices import Notice, issue, note
from bayesbold.text import listed

AnyRun = TypeVar("AnyRun", bound=Acquisition)


def correcting_each_other(runs: Sequence[AnyRun], may_correct: bool) -> list[AnyRun]:
    """Give a run with no field map an opposite run in its place. Warn of any that stay at odds."""
    paired = [_with_partner(run, runs) if may_correct else run for run in runs]
    if names := [run.run.name for run, before in zip(paired, runs, strict=True) if run is not before]:
        note(
            "runs_correct_each_other",
            f"{listed(names)} have no field map. Their distortion is found from a run of the opposite direction.",
        )
    uncorrected = [run for run in paired if not (run.run.fieldmap or run.run.preprocessed)]
    if any(_cosine(uncorrected[0], other) < PARALLEL for other in uncorrected):
        text = (
            f"{listed(run.run.name for run in uncorrected)} were encoded in different directions, and are averaged "
            "with their distortions uncorrected. That smears and weakens areas, so nothing is ruled out. Give them "
            "field maps and a TotalReadoutTime, or analyse them apart."
        )
        issue(Notice("opposite_distortions", text, forbids_ruling_out=True))
    return paired


def _with_partner(run: AnyRun, runs: Sequence[Acquisition]) -> AnyRun:
    if run.run.fieldmap or not _can_serve(run):
        return run
    # The field changes when the head is placed anew.
    partners = [
        other.run.echoes[0]
        for other in runs
        if other.run.entities.get("ses") == run.run.entities.get("ses")
        and _cosine(run, other) < -PARALLEL
        and _can_serve(other)
    ]
    return (
        replace(run, run=replace(run.run, fieldmap=Fieldmap("epi", (partners[0],), None)))
        if partners
        else run
    )


def _can_serve(run: Acquisition) -> bool:
    has_readout = any(key in run.run.echoes[0].metadata() for key in READOUT_KEYS)
    return has_readout and not run.run.preprocessed and min(run.grid.shape) >= FEWEST_SLICES


def _cosine(first: Acquisition, second: Acquisition) -> float:
    """Between their directions of phase encoding; 1 if either is unknown."""
    one, other = (encoding_direction(run.run.echoes[0], run.grid) for run in (first, second))
    return 1.0 if one is None or other is None else float(one @ other)
