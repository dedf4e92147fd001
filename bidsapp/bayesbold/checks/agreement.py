"""Whether the runs of a task show the same response."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayesbold.notices import Notice
from bayesbold.text import listed, listed_runs

FAINT_SHARE = 0.25
"""A run with less than this share of the others' response has hardly any."""
CLEAR_Z = 3.0


@dataclass(frozen=True)
class RunShare:
    """A run's response in the areas that the other runs find, as a share of theirs."""

    run: str
    share: float
    error: float
    """Its standard error."""


def check_agreement(contrast: str, shares: Sequence[RunShare]) -> list[Notice]:
    """Warn of runs that respond with the opposite sign, or not at all."""
    opposed = [own.run for own in shares if own.share + CLEAR_Z * own.error < 0]
    if opposed:
        whom = "each other" if len(opposed) > 1 else "the other runs"
        text = (
            f"For the contrast '{contrast}', {listed(opposed)} contradict{'s' * (len(opposed) == 1)} {whom}: the "
            "same areas respond with opposite signs, and cancel in the average. Nothing is ruled out. Check whether an "
            "events file has its conditions swapped, or belongs to another run; --per-run shows each run alone."
        )
        return [Notice("contradicting_runs", text, forbids_ruling_out=True)]
    # Responses fade from run to run, so a run must fall clearly short of half.
    silent = [own.run for own in shares if own.share < FAINT_SHARE and own.share + CLEAR_Z * own.error < 0.5]
    if silent:
        text = (
            f"For the contrast '{contrast}', there is hardly any response in {listed_runs(silent)} where the other "
            "runs have a clear one, which weakens the average. Nothing is ruled out. The subject may have stopped, or "
            "the events may be wrong; --per-run shows each run alone, and --bids-filter-file can leave one out."
        )
        return [Notice("run_without_response", text, forbids_ruling_out=True)]
    return []
