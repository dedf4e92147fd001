"""What the Python functions return, and how they collect it from the loop."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.derivatives.files import plain
from bayesbold.derivatives.results import summarise
from bayesbold.errors import Failures
from bayesbold.notices import Notice
from bayesbold.results.result import GLM, REFINED, ContrastResult
from bayesbold.workflow.loop import Analysis, PlannedContrast, load, results


@dataclass(frozen=True)
class MapResult:
    """One contrast's or map's result, in memory.

    Attributes:
        maps: 3-D images by their `stat` label: `effect`, `variance`, `z`, `ppm`, `decision`, `rhat`, `ess` and the
            model's own. Effects from runs are in percent signal change. On a surface, an image is a `Cifti2Image`
            for CIFTI input, and otherwise a dict with a `GiftiImage` under `left` and `right`.
        tables: By name, such as `clusters`; each maps a column's name to its values.
        metadata: What a sidecar would hold, such as `Decision` and `Diagnostics`.
        converged: Whether the chains met the standard.
        warnings: Sentences to read before you use the maps.
        classical: The unsmoothed general linear model's `effect`, `variance` and `z`.
        notices: The warnings and the notes, each with a `code`, a `severity` and a `text`.
        refined: The unsmoothed fit with the learned latency and shared noise, which the model took: `effect`,
            `variance`, `z`, and `latency` in seconds. Empty where there is none.
    """

    maps: Mapping[str, Any]
    tables: Mapping[str, Mapping[str, list[Any]]]
    metadata: Mapping[str, Any]
    converged: bool
    warnings: Sequence[str]
    classical: Mapping[str, Any] = field(default_factory=dict)
    notices: Sequence[Notice] = ()
    refined: Mapping[str, Any] = field(default_factory=dict)


def collect(analysis: Analysis, config: Config) -> dict[PlannedContrast, MapResult]:
    """The result of the analysis's one model for each of its outputs, and that of each contrast that takes no model."""
    fitted = {contrast: fit.chosen for fit in analysis.fits for contrast in fit.outputs}
    steps = analysis.steps()
    loaded = load(analysis.sources, steps)
    failures: Failures = []
    by_label: dict[PlannedContrast, dict[str, MapResult]] = defaultdict(dict)
    for contrast, result in results(steps, loaded, config.inference, failures):
        if failures:
            break
        if contrast in fitted or not result.contrast.is_signed:
            by_label[contrast][result.label] = _in_memory(result, config)
        del result  # it holds its null maps, which the next contrast needs the room of
    if failures:
        raise failures[0]
    return {contrast: _joined(own, fitted.get(contrast)) for contrast, own in by_label.items()}


def _in_memory(result: ContrastResult, config: Config) -> MapResult:
    summary = summarise(result, config)
    return MapResult(
        maps={
            each.stat: result.output.image(each.values, each.stat, each.frame_times) for each in result.maps
        },
        tables={table.name: plain(table.columns) for table in result.tables},
        metadata=summary.as_json(),
        converged=summary.converged,
        warnings=summary.warnings,
        notices=tuple(result.notices),
    )


def _joined(by_label: Mapping[str, MapResult], chosen: ChosenModel | None) -> MapResult:
    """The model's result, or else the last unsmoothed one, with the unsmoothed maps beside it."""
    refined = None if chosen and chosen.takes_plain_fit else by_label.get(REFINED)
    main = by_label[chosen.name] if chosen else refined or by_label[GLM]
    return replace(main, classical=by_label[GLM].maps, refined=refined.maps if refined else {})
