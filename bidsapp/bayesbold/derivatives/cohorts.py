"""Which results of which subjects go into each second-level analysis."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bayesbold.contrast.data import OWN_UNITS
from bayesbold.dataset.effect_maps import (
    EffectMap,
    SubjectMaps,
    contrast_sessions,
    entity_in_path,
    is_stack,
    pair_files,
    source_of,
    stacked_files,
)
from bayesbold.dataset.labels import bids_labels
from bayesbold.dataset.participants import participant_rows
from bayesbold.dataset.runs import NATIVE, Entities, join_entities, parse_entities, without
from bayesbold.dataset.spelling import one_spelling
from bayesbold.dataset.surfaces.names import with_other_hemisphere
from bayesbold.derivatives.group import Found
from bayesbold.derivatives.reading import Result
from bayesbold.derivatives.sidecars import ContrastEntry
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import Notice, collect_notices, issue, note, warn
from bayesbold.results.result import GLM, REFINED
from bayesbold.space.templates import BUNDLED, MNI_CODE
from bayesbold.stats_models.nodes import GroupNode
from bayesbold.text import listed

_ENTITY_FILTERS = ("ses", "task", "acq", "ce", "rec", "dir", "space")
_Results = dict[str, list[tuple[Entities, Result]]]
"""By subject."""


@dataclass(frozen=True)
class CohortInput:
    """The subjects of one analysis, and the names of its results."""

    stem: str
    """The entities before `contrast`."""
    label: str
    contrast: ContrastEntry
    subjects: Sequence[SubjectMaps]
    space: str
    notices: Sequence[Notice]
    units: str = OWN_UNITS
    compares_sessions: bool = False

    @property
    def name(self) -> str:
        return f"{self.stem}_contrast-{self.label}"

    def name_of(self, term: str) -> str:
        """For people. The mean has no name of its own."""
        return " ".join(filter(None, [self.contrast.name, term]))

    def of_sessions(self, name: str) -> "CohortInput":
        """Named for a contrast of sessions."""
        words = name.replace("ses-", "").replace("-", " minus ").replace("+", " plus ")
        contrast = self.contrast.model_copy(update={"name": f"{self.contrast.name}, {name}"})
        label = self.label + capitalised_labels([words])[words]
        return replace(self, label=label, contrast=contrast, compares_sessions=True)


def capitalised_labels(names: Sequence[str]) -> dict[str, str]:
    """Labels to put after another."""
    return {name: label[:1].upper() + label[1:] for name, label in bids_labels(names).items()}


def stored_cohorts(
    found: Found, node: GroupNode, selected: Sequence[str], table: Path
) -> Iterator[CohortInput]:
    """One for each task, contrast, contrast of sessions and subset that the node asks for."""
    pooled: dict[str, _Results] = defaultdict(lambda: defaultdict(list))
    for stem, results in found.items():
        entities = parse_entities(Path(stem))
        if all(entities.get(key) in values for key, values in node.filters if key in _ENTITY_FILTERS):
            for label, result in results.items():
                pooled[join_entities(without(entities, *node.pooled))][label].append((entities, result))
    unpooled = _not_pooled(node, [parse_entities(Path(stem)) for stem in pooled])
    for subjects in pooled.values():
        for sessions in node.sessions or [""]:
            first = next(iter(subjects.values()))[0][1].sidecar.contrast.name
            names = {first, sessions, f"{first}_{sessions}"}
            if all(names & set(values) for key, values in node.filters if key == "contrast"):
                cohort = _cohort(subjects, node, sessions, selected)
                yield from _subsets(replace(cohort, notices=[*cohort.notices, *unpooled]), node, table)


def _not_pooled(node: GroupNode, results: Sequence[Entities]) -> list[Notice]:
    """A GroupBy that lacks an entity puts one subject into a model several times, as if it were several."""
    kept_apart = [
        name
        for name, key in (("tasks", "task"), ("sessions", "ses"), ("contrasts", "contrast"))
        if key in node.asks_to_pool and len({entities.get(key) for entities in results}) > 1
    ]
    if not kept_apart:
        return []
    text = (
        f"A GroupBy of the node '{node.name}', or before it, asks to pool {listed(kept_apart)}, "
        "which is not done: each is analysed apart. A node of the level Subject can average a subject's sessions."
    )
    return [Notice("unused_model_part", text)]


def _cohort(results: _Results, node: GroupNode, sessions: str, selected: Sequence[str]) -> CohortInput:
    every = [pair for own in results.values() for pair in own]
    first_entities, first = every[0]
    shared = {
        key: value
        for key, value in first_entities.items()
        if all(other.get(key) == value for other, _ in every)
    }
    for _, result in every:
        if result.sidecar.contrast.weights != first.sidecar.contrast.weights:
            raise DataError(
                f"{result.path('effect')}: its contrast has other weights than the same name in "
                f"{first.path('effect').name}"
            )
    name = join_entities(shared)
    with collect_notices() as notices:
        takes_refined = _takes_refined(results)
        by_session = {
            label: _by_session(own, takes_refined) if sessions else {"": _widest(own, takes_refined)}
            for label, own in results.items()
        }
        maps = contrast_sessions(by_session, node.sessions[sessions] if sessions else {"": 1.0}, name)
        if absent := [f"sub-{label}" for label in selected if label not in results]:
            warn(
                "missing_subject",
                f"There is no result of {listed(absent)} for {name}; the group goes without.",
            )
        issue(*_inherited_notices({label: [result for _, result in results[label]] for label in maps}))
    subjects = [SubjectMaps(label, own, _underlay(results[label][0][1])) for label, own in maps.items()]
    entities = without(shared, "contrast")
    if not node.is_plain_mean:
        entities["node"] = bids_labels([node.name])[node.name]
    cohort = CohortInput(
        join_entities(entities),
        shared["contrast"],
        first.sidecar.contrast,
        subjects,
        shared["space"],
        notices,
        # Earlier releases did not say that a slope is per unit of its modulator.
        max((result.sidecar.effect_units for _, result in every), key=len),
    )
    return cohort.of_sessions(sessions) if sessions else cohort


def _takes_refined(results: _Results) -> bool:
    """Whether every subject has a refined estimate. If only some have, all give their plain one, with a warning."""
    refined = {f"sub-{label}": [result.refined for _, result in own] for label, own in results.items()}
    lacking = [subject for subject, own in refined.items() if not all(own)]
    if lacking:
        if any(any(own) for own in refined.values()):
            warn(
                "plain_group_estimates",
                f"The results of {listed(lacking)} have no refined estimate, since an earlier release made them or the "
                "refinement was switched off. So that all are alike, the group takes every subject's plain estimate, "
                "which is less sensitive. Run those subjects again with --overwrite.",
            )
        return False
    steps = {subject: {_steps_taken(result) for result in own if result} for subject, own in refined.items()}
    commonest = Counter(taken for own in steps.values() for taken in own).most_common(1)[0][0]
    unlike = [subject for subject, own in steps.items() if own != {commonest}]
    if unlike:
        note(
            "unevenly_refined",
            f"The estimates of {listed(unlike)} differ from the others' in whether the latency and the shared noise "
            "were learned. Their reports say why.",
        )
    return True


def _steps_taken(refined: Result) -> tuple[bool, bool]:
    """Whether the latency was learned, and whether the shared noise was."""
    sidecar = refined.sidecar
    is_skipped = any(notice.code == "shared_noise_not_learned" for notice in sidecar.notices)
    return sidecar.subject_latency is not None, sidecar.options["design"]["shared_noise"] and not is_skipped


def _by_session(
    results: Sequence[tuple[Entities, Result]], takes_refined: bool
) -> dict[str, list[EffectMap]]:
    sessions = defaultdict(list)
    for entities, result in results:
        sessions[entities.get("ses", "")].append((entities, result))
    return {session: _widest(own, takes_refined) for session, own in sessions.items()}


def _inherited_notices(results: Mapping[str, Sequence[Result]]) -> list[Notice]:
    """A subject's notes do not concern the group. Nor does its error rate: the group has a test of its own."""
    troubled = []
    unsafe = []
    for label, own in results.items():
        stored = [notice for result in own for notice in result.sidecar.notices]
        if any(notice.severity == "warning" for notice in stored):
            troubled.append(f"sub-{label}")
        if any(notice.severity == "warning" and "RuledOut" in notice.takes_away for notice in stored):
            unsafe.append(f"sub-{label}")
    notices = []
    if troubled:
        notices.append(
            Notice(
                "subject_warnings", f"The results of {listed(troubled)} carry warnings; read their reports."
            )
        )
    if unsafe:
        text = (
            f"The estimates of {listed(unsafe)} may have lost their signal, so nothing is ruled out in the group. "
            "Mend the cause, or leave them out with --participant-label."
        )
        notices.append(Notice("subject_forbids_ruling_out", text, forbids_ruling_out=True))
    return notices


def _underlay(result: Result) -> Path:
    facts = result.preparation.sidecar
    return result.folder / (next(iter(facts.surface.meshes.values())) if facts.surface else facts.underlay)


def _widest(results: Sequence[tuple[Entities, Result]], takes_refined: bool) -> list[EffectMap]:
    """The result that combines the others, where the participant level has made it; else all, to be averaged."""
    fewest = min(len(entities) for entities, _ in results)
    chosen = [result for entities, result in results if len(entities) == fewest]
    maps = []
    for result in chosen:
        plain = _effect_map(result)
        maps.append(
            replace(_effect_map(result.refined), plain=plain) if takes_refined and result.refined else plain
        )
    return maps


def _effect_map(result: Result) -> EffectMap:
    effect, variance = (
        source_of(with_other_hemisphere(result.path(stat))) for stat in ("effect", "variance")
    )
    return EffectMap(str(result.path("effect")), effect, variance)


def _subsets(cohort: CohortInput, node: GroupNode, table: Path) -> Iterator[CohortInput]:
    subjects = list(cohort.subjects)

    def column(name: str, preferred: Sequence[str] = ()) -> list[str]:
        labels = [subject.label for subject in subjects]
        cells = labels if name == "sub" else participant_rows(table, labels).texts(name)
        spelling = one_spelling(cells, preferred, name)
        return [spelling[cell] for cell in cells]

    for key, values in node.filters:
        if key not in (*_ENTITY_FILTERS, "contrast"):
            cells = column(key, values)
            subjects = [subject for subject, cell in zip(subjects, cells, strict=True) if cell in values]
    levels = [" ".join(cells) for cells in zip(*map(column, node.split_by), strict=True)]
    for level, label in bids_labels(levels).items():
        members = [subject for subject, cell in zip(subjects, levels, strict=True) if cell == level]
        yield replace(cohort, stem=f"{cohort.stem}_subset-{label}", subjects=members)
    if not node.split_by and subjects:
        yield replace(cohort, subjects=subjects)


def file_cohort(
    effects: Sequence[Path],
    variances: Sequence[Path],
    sessions: Mapping[str, Mapping[str, float]],
    volume: str | None,
    table: Path | None = None,
) -> CohortInput:
    """Of maps that the user names. `sessions` holds one contrast of sessions, or none."""
    with collect_notices() as notices:
        if is_stack(effects, volume):
            files = stacked_files(effects, variances, table)
        else:
            files = pair_files(effects, variances, volume)
        if repeated := [label for label, own in files.items() if len(own) > 1 and not sessions]:
            raise UsageError(
                f"sub-{repeated[0]} has maps of the sessions {listed(files[repeated[0]])}; give one map for each "
                "subject, or a contrast such as --set group.sessions=post-pre"
            )
        by_session = {
            label: {session if sessions else "": [effect_map] for session, effect_map in own.items()}
            for label, own in files.items()
        }
        maps = contrast_sessions(by_session, next(iter(sessions.values()), {"": 1.0}), "group.sessions")
        labels, spaces = ({entity_in_path(path, key) for path in effects} for key in ("contrast", "space"))
        fits = {entity_in_path(path, "desc") for path in effects} & {GLM, REFINED}
        for kind, values in (("contrasts", labels), ("spaces", spaces), ("fits", fits)):
            if len(values) > 1:
                warn(
                    "mixed_maps",
                    f"By their names, the maps are of different {kind}: {listed(sorted(map(str, values)))}.",
                )
    subjects = [SubjectMaps(label, subject_maps) for label, subject_maps in maps.items()]
    label = (labels.pop() if len(labels) == 1 else None) or "mean"
    cohort = CohortInput("group", label, ContrastEntry(name=label), subjects, space_of(subjects), notices)
    return cohort.of_sessions(next(iter(sessions))) if sessions else cohort


def space_of(subjects: Sequence[SubjectMaps]) -> str:
    """The one that all maps name; or else MNI152, if the first map's header says so. CIFTI's standard space is fsLR."""
    named = {entity_in_path(Path(each.name), "space") for subject in subjects for each in subject.maps}
    if len(named) == 1 and (space := named.pop()):
        return space
    if subjects[0].is_on_surface:
        return "fsLR" if subjects[0].maps[0].effect.cifti else ""
    return BUNDLED if subjects[0].maps[0].grid().code == MNI_CODE else NATIVE
