"""From a contrast's plain fit to the refined one, with the learned latency and without the shared noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData, Row, mean_square_t
from bayesbold.contrast.origin import Timing
from bayesbold.design.family import LATENCIES
from bayesbold.evidence.neighbour_noise import redundancy
from bayesbold.first_level.estimator import Estimator
from bayesbold.first_level.nulls import Chosen, SurrogateMaps
from bayesbold.first_level.origin import FromRuns, from_runs
from bayesbold.first_level.profile import Profile
from bayesbold.first_level.shared_noise import FEWEST_DEGREES
from bayesbold.notices import against_error_rate, collect_notices, issue, note
from bayesbold.refinement.area_latency import area_latency, check_late_areas
from bayesbold.refinement.latency import SEARCH_SHARE, Lags, choose_lags
from bayesbold.refinement.lost_signal import erased_areas, weakened_areas
from bayesbold.text import listed_runs

FEWEST_VOXELS = 200
"""The search judges a map against its own spread, which fewer voxels do not show."""
_SEARCH = Estimator(LATENCIES, is_search=True)


def refine(plain: ContrastData, settings: InferenceSettings) -> ContrastData:
    """The data that models take. Without time series, or with both steps switched off, that is `plain` itself."""
    origin = from_runs(plain)
    if origin is None or not (design := origin.runs[0].plan.design).is_refined:
        return plain
    with collect_notices() as notices:
        estimator = Estimator(
            LATENCIES,
            is_search=design.learn_latency and _can_learn_latency(plain, origin),
            removes_noise=design.shared_noise and not design.hrf_pilot,
        )
        profiles = [estimator.profile(row) for row in origin.rows]
        _note_what_is_not_learned(origin, profiles[0])
        # The plain fit too must rule out nothing that another latency allows.
        origin = replace(origin, bound_at_any_latency=profiles[0].bound)
        plain = replace(plain, origin=origin)

        lags = _lags(plain, estimator, profiles, settings)
        removes_noise = any(profiles[0].components)
        if removes_noise and _restore_lost_areas(plain, origin, estimator, profiles, lags):
            lags = _lags(plain, estimator, profiles, settings)
        refined = (
            _at_lags(plain, estimator, profiles, lags) if estimator.is_search or removes_noise else plain
        )
        timing = _timing(refined.rows, profiles, lags) if estimator.is_search else None
        if timing:
            issue(*check_late_areas(refined, origin, timing, lags.is_in_area))
    if design.shared_noise and plain.is_signed:
        estimate = replace(refined.estimate, redundancy=redundancy(refined.nulls))
        refined = replace(refined, rows=[Row(estimate, refined.nulls)])
    origin = replace(origin, plain=plain, latencies=LATENCIES.lags[lags.of_voxels], timing=timing)
    return replace(refined, origin=origin).with_notices(*notices)


def unrefined(contrast: ContrastData) -> ContrastData:
    """The plain fit that it was made from, or else itself."""
    origin = from_runs(contrast)
    return (origin and origin.plain) or contrast


def _lags(
    plain: ContrastData, estimator: Estimator, profiles: Sequence[Profile], settings: InferenceSettings
) -> Lags:
    if not estimator.is_search:
        return Lags.on_time(estimator.family, plain.lattice.size)
    return choose_lags(plain.lattice, profiles, settings.decision.error_rate, settings.threads)


def _restore_lost_areas(
    plain: ContrastData, origin: FromRuns, estimator: Estimator, profiles: list[Profile], lags: Lags
) -> bool:
    """Make each profile again from which the shared noise has taken a response. Returns whether there was one."""
    family = estimator.family
    # Every fourth candidate is enough to see what is obvious.
    candidates = np.arange(0, len(family), 4) if estimator.is_search else np.array([family.own])
    is_any_lost = False
    for number, (row, in_runs) in enumerate(zip(plain.rows, origin.rows, strict=True)):
        # An F contrast's areas need not respond in every row.
        signs: Floats | None = weakened_areas(profiles[number], lags) if plain.is_signed else None
        if signs is None:
            signs = erased_areas(profiles[number], row.estimate, candidates)
        if signs is not None:
            profiles[number] = estimator.profile(in_runs, protected=signs)
            is_any_lost = True
    return is_any_lost


def _can_learn_latency(plain: ContrastData, origin: FromRuns) -> bool:
    """A note says why not."""
    designs = map(_SEARCH.design, origin.runs, origin.rows[0].fits)
    if origin.runs[0].plan.design.hrf_pilot:
        cause = "the pilot has chosen each voxel's response"
    elif against_error_rate(plain.notices):
        cause = "a search would have no error rate"
    elif plain.lattice.size < FEWEST_VOXELS:
        cause = f"there are fewer than {FEWEST_VOXELS} voxels"
    elif min(design.freedom_beside_family() for design in designs) < FEWEST_DEGREES:
        cause = "a run is too short"
    else:
        return True
    note(
        "latency_not_learned",
        f"The latency is not learned, since {cause}. An area that responds late may be missed, but is not ruled out.",
    )
    return False


def _note_what_is_not_learned(origin: FromRuns, profile: Profile) -> None:
    design = origin.runs[0].plan.design
    without = [
        run.plan.run.name for run, count in zip(origin.runs, profile.components, strict=True) if not count
    ]
    if design.shared_noise and without:
        cause = (
            "the pilot has chosen each voxel's response"
            if design.hrf_pilot
            else "there are too few volumes or voxels"
        )
        note("shared_noise_not_learned", f"The shared noise stays in {listed_runs(without)}, since {cause}.")
    if profile.is_mimicked and not origin.contrast.rows:
        note(
            "mimicked_by_latency",
            "A small change in the latency of other conditions would look like the contrast "
            f"'{origin.contrast.name}'. The refined fit allows for that, and is less sensitive than the plain one. "
            "Varying the gaps between conditions would avoid it.",
        )


def _at_lags(
    plain: ContrastData, estimator: Estimator, profiles: Sequence[Profile], lags: Lags
) -> ContrastData:
    error_share = 1 - SEARCH_SHARE * estimator.is_search
    rows = []
    for row, profile in zip(plain.rows, profiles, strict=True):
        chosen = Chosen.of(profile, lags.of_voxels, lags.of_subject, row.estimate)
        rows.append(Row(chosen.estimate, SurrogateMaps(chosen, error_share)))
    return replace(plain, rows=rows, f=None if plain.is_signed else mean_square_t(rows))


def _timing(rows: Sequence[Row], profiles: Sequence[Profile], lags: Lags) -> Timing:
    seconds = profiles[0].family.lags
    of_area = partial(area_latency, rows, [profile.t for profile in profiles], seconds, lags.of_voxels)
    return Timing(float(seconds[lags.of_subject]), seconds[lags.of_voxels], of_area)
