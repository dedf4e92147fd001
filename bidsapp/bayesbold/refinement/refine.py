"""From a contrast's plain fit to the refined one, with the learned responses and without the shared noise."""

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
from bayesbold.refinement.area_latency import area_latency, check_late_areas, has_wrong_clock
from bayesbold.refinement.artefacts import check_artefacts, take_out_artefacts
from bayesbold.refinement.choice import Choice, choose
from bayesbold.refinement.lost_signal import erased_areas, weakened_areas
from bayesbold.refinement.search import SEARCH_SHARE
from bayesbold.refinement.shapes import family_for
from bayesbold.text import listed_runs

FEWEST_VOXELS = 200
"""The search judges a map against its own spread, which fewer voxels do not show."""


def refine(plain: ContrastData, settings: InferenceSettings) -> ContrastData:
    """The data that models take. For a group, or with both steps switched off, that is `plain` itself."""
    origin = from_runs(plain)
    if plain.nulls.is_approximate:
        return _discounted(plain)
    if origin is None or not (design := origin.runs[0].plan.design).is_refined:
        return plain
    with collect_notices() as notices:
        # On a wrong clock, a true response can come with no delay.
        family = family_for(origin.rows, with_artefact=not has_wrong_clock(plain))
        estimator = Estimator(
            family,
            is_search=(design.learn_latency or design.hrf_pilot) and _can_search(plain, origin),
            removes_noise=design.shared_noise,
        )
        profiles = [estimator.profile(row) for row in origin.rows]
        _note_what_is_not_learned(origin, profiles[0])
        # The plain fit too must rule out nothing that another response allows.
        origin = replace(origin, bound_under_any_response=profiles[0].bound)

        choice = _choice(plain, estimator, profiles, settings)
        removes_noise = any(profiles[0].components)
        if removes_noise and _restore_lost_areas(plain, origin, estimator, profiles, choice):
            choice = _choice(plain, estimator, profiles, settings)
        artefacts = [take_out_artefacts(profile, choice) for profile in profiles]
        issue(*check_artefacts(plain, origin.contrast.name, choice))
        responses = np.where(choice.is_artefact, choice.of_subject, choice.of_voxels)
        origin = replace(origin, family=family, responses=responses)
        plain = replace(plain, origin=origin)

        is_changed = estimator.is_search or removes_noise
        refined = _as_chosen(plain, estimator, profiles, choice) if is_changed else plain
        timing = _timing(refined.rows, profiles, choice) if estimator.is_search else None
        if timing:
            issue(*check_late_areas(refined, origin, timing, choice))
    if design.shared_noise and plain.is_signed:
        refined = _discounted(refined)
    origin = replace(origin, plain=plain, timing=timing, artefacts=max(artefacts, key=np.linalg.norm))
    return replace(refined, origin=origin).with_notices(*notices)


def unrefined(contrast: ContrastData) -> ContrastData:
    """The plain fit that it was made from, or else itself."""
    origin = from_runs(contrast)
    return (origin and origin.plain) or contrast


def _discounted(contrast: ContrastData) -> ContrastData:
    """With the allowance for the noise that neighbours share."""
    estimate = replace(contrast.estimate, redundancy=redundancy(contrast.nulls))
    return replace(contrast, rows=[Row(estimate, contrast.nulls)])


def _choice(
    plain: ContrastData, estimator: Estimator, profiles: Sequence[Profile], settings: InferenceSettings
) -> Choice:
    if not estimator.is_search:
        return Choice.on_time(estimator.family, plain.lattice.size)
    return choose(plain.lattice, profiles, settings.decision.error_rate, settings.threads)


def _restore_lost_areas(
    plain: ContrastData, origin: FromRuns, estimator: Estimator, profiles: list[Profile], choice: Choice
) -> bool:
    """Make each profile again from which the shared noise has taken a response. Returns whether there was one."""
    family = estimator.family
    # Every fourth candidate is enough to see what is obvious.
    candidates = (
        np.flatnonzero(~family.having("instant"))[::4] if estimator.is_search else np.array([family.own])
    )
    is_any_lost = False
    for number, (row, in_runs) in enumerate(zip(plain.rows, origin.rows, strict=True)):
        # An F contrast's areas need not respond in every row.
        signs: Floats | None = weakened_areas(profiles[number], choice) if plain.is_signed else None
        if signs is None:
            signs = erased_areas(profiles[number], row.estimate, candidates)
        if signs is not None:
            profiles[number] = estimator.profile(in_runs, protected=signs)
            is_any_lost = True
    return is_any_lost


def _can_search(plain: ContrastData, origin: FromRuns) -> bool:
    """A note says why not."""
    designs = map(Estimator(LATENCIES, is_search=True).design, origin.runs, origin.rows[0].fits)
    if against_error_rate(plain.notices):
        cause = "a search would have no error rate"
    elif plain.lattice.size < FEWEST_VOXELS:
        cause = f"there are fewer than {FEWEST_VOXELS} voxels"
    elif min(design.freedom_beside_family() for design in designs) < FEWEST_DEGREES:
        cause = "a run is too short"
    else:
        return True
    note(
        "latency_not_learned",
        f"The response's latency and shape are not learned, since {cause}. An area that responds late, or with another "
        "shape, may be missed, but is not ruled out.",
    )
    return False


def _note_what_is_not_learned(origin: FromRuns, profile: Profile) -> None:
    design = origin.runs[0].plan.design
    without = [
        run.plan.run.name for run, count in zip(origin.runs, profile.components, strict=True) if not count
    ]
    if design.shared_noise and without:
        text = f"The shared noise stays in {listed_runs(without)}, since there are too few volumes or voxels."
        note("shared_noise_not_learned", text)
    if profile.is_mimicked and not origin.contrast.rows:
        note(
            "mimicked_by_latency",
            "A small change in the latency of other conditions would look like the contrast "
            f"'{origin.contrast.name}'. The refined fit allows for that, and is less sensitive than the plain one. "
            "Varying the gaps between conditions would avoid it.",
        )


def _as_chosen(
    plain: ContrastData, estimator: Estimator, profiles: Sequence[Profile], choice: Choice
) -> ContrastData:
    error_share = 1 - SEARCH_SHARE * estimator.is_search
    rows = []
    for row, profile in zip(plain.rows, profiles, strict=True):
        chosen = Chosen.of(profile, choice.of_voxels, choice.of_subject, row.estimate)
        rows.append(Row(chosen.estimate, SurrogateMaps(chosen, error_share)))
    return replace(plain, rows=rows, f=None if plain.is_signed else mean_square_t(rows))


def _timing(rows: Sequence[Row], profiles: Sequence[Profile], choice: Choice) -> Timing:
    seconds = choice.family.lags
    of_area = partial(area_latency, rows, [profile.t for profile in profiles], choice)
    return Timing(
        float(seconds[choice.of_subject]), seconds[choice.of_voxels], of_area, choice.family.other_shapes
    )
