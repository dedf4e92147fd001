"""The courses that activity may take within a block, beside the steady one that the design assumes."""

from typing import Literal

import numpy as np

from bayesbold.dataset.events import Stimulus

Shape = Literal["sustained", "fading", "onset", "edges", "wide", "instant"]
"""`instant` is the stimulus itself, with no haemodynamic delay. Only an artefact has that shape."""
LONGEST_GAP_IN_BLOCK = 2.0
SHORTEST_BLOCK = 4.0
"""Seconds. Within a briefer event, the HRF hides how the activity changes."""
BURST_SECONDS = 2.0
FADING_SECONDS = 5.0
"""The time constant of an exponential decay."""
WIDENING_SECONDS = 6.0
"""A wide response is the usual one, spread over this long."""
_STEPS = 4


def as_blocks(stimulus: Stimulus) -> Stimulus:
    """Many events files list each picture of a block. A modulator's trials differ in size, and stay apart."""
    if np.ptp(stimulus.amplitudes) > 0:
        return stimulus
    order = np.argsort(stimulus.onsets)
    onsets = stimulus.onsets[order]
    ends = np.maximum.accumulate(onsets + stimulus.durations[order])
    is_first = np.append(True, onsets[1:] - ends[:-1] > LONGEST_GAP_IN_BLOCK)
    is_last = np.append(is_first[1:], True)
    return Stimulus(onsets[is_first], ends[is_last] - onsets[is_first], stimulus.amplitudes[is_first])


def typical_block(stimulus: Stimulus) -> Stimulus:
    """The events of the block of median length, each of size 1."""
    blocks = as_blocks(stimulus)
    middle = np.argsort(blocks.durations)[len(blocks.durations) // 2]
    since = stimulus.onsets - blocks.onsets[middle]
    is_within = (since >= 0) & (since <= blocks.durations[middle])
    return Stimulus(since[is_within], stimulus.durations[is_within], np.ones(is_within.sum()))


def activity(stimulus: Stimulus, shape: Shape) -> Stimulus:
    """What a stimulus evokes under this shape, before the HRF, and at any scale."""
    if shape in ("sustained", "instant"):
        return stimulus
    if shape == "wide":
        onsets = np.add.outer(np.linspace(0, WIDENING_SECONDS, _STEPS), stimulus.onsets).ravel()
        return Stimulus(onsets, np.tile(stimulus.durations, _STEPS), np.tile(stimulus.amplitudes, _STEPS))
    blocks = as_blocks(stimulus)
    if np.median(blocks.durations) < SHORTEST_BLOCK:
        return stimulus
    starts = [blocks.onsets]
    longest = [BURST_SECONDS]
    if shape == "edges":
        starts.append(blocks.onsets + blocks.durations)
        longest.append(BURST_SECONDS)
    if shape == "fading":
        # Boxes that start together add up to a decay, if their lengths are its quantiles.
        starts *= _STEPS
        longest = (-FADING_SECONDS * np.log((np.arange(_STEPS) + 0.5) / _STEPS)).tolist()
    durations = [np.minimum(blocks.durations, seconds) for seconds in longest]
    return Stimulus(
        np.concatenate(starts), np.concatenate(durations), np.tile(blocks.amplitudes, len(starts))
    )
