"""The session, subject and dataset nodes of a BIDS Stats Model, each followed back along its edges to the runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

from bayesbold.config.sections import LONG_ENTITIES
from bayesbold.stats_models.transformations import many

INTERCEPT = "intercept"
Weights = dict[str, float]
Node = Mapping[str, Any]
_POOLABLE = ("ses", "acq", "ce", "rec", "dir")
_ENTITIES = {*_POOLABLE, "sub", "task", "run", "space", "res", "contrast"}


@dataclass(frozen=True)
class GroupNode:
    """A second-level analysis, with what the nodes before it do within each subject."""

    name: str = ""
    pooled: frozenset[str] = frozenset()
    """The entities that are averaged over within a subject."""
    sessions: Mapping[str, Weights] = field(default_factory=dict)
    """Contrasts of a subject's sessions."""
    filters: Sequence[tuple[str, Sequence[str]]] = ()
    """An entity, `contrast` or a column of participants.tsv, and the values that pass."""
    split_by: Sequence[str] = ()
    """Columns of participants.tsv, whose levels are analysed apart."""
    asks_to_pool: frozenset[str] = frozenset()
    """Of `task`, `ses` and `contrast`, those that a GroupBy leaves out."""
    instructions: Sequence[Mapping[str, Any]] = ()
    columns: Sequence[str] = (INTERCEPT,)
    formula: str = ""
    contrasts: Mapping[str, Weights] = field(default_factory=dict)
    dummy_contrasts: Sequence[str] = ("*",)

    @property
    def is_plain_mean(self) -> bool:
        """Of all subjects."""
        has_own_design = list(self.columns) != [INTERCEPT] or self.formula or self.contrasts
        return not (has_own_design or self.split_by or any(key != "contrast" for key, _ in self.filters))


@dataclass(frozen=True)
class LaterNodes:
    """All that follows the run level."""

    groups: Sequence[GroupNode]
    pooled: Sequence[str]
    """The entities that a subject's node averages over."""
    refusals: Sequence[str]
    """Each names a node or a contrast that cannot be run, and says why."""


class _RefusedError(Exception):
    pass


def read_later_nodes(document: Mapping[str, Any], run_node: Node) -> LaterNodes:
    """Without `Edges`, each node feeds the next."""
    nodes = {each["Name"]: each for each in document["Nodes"]}
    chain = [{"Source": a, "Destination": b} for a, b in zip(nodes, list(nodes)[1:], strict=False)]
    edges, reached = document.get("Edges") or chain, {run_node["Name"]: GroupNode()}
    groups: list[GroupNode] = []
    refusals: list[str] = []
    waiting = [name for name in nodes if name not in reached]
    while ready := [
        n for n in waiting if not any(e["Destination"] == n and e["Source"] in waiting for e in edges)
    ]:
        waiting.remove(name := ready[0])
        try:
            before = _incoming([each for each in edges if each["Destination"] == name], reached)
            _refuse_unknown_parts(nodes[name], refusals)
            if nodes[name]["Level"].lower() == "dataset":
                groups.append(_dataset_node(nodes[name], before, refusals))
            else:
                reached[name] = _subject_node(nodes[name], before)
        except _RefusedError as cause:
            refusals.append(f"the node '{name}' ({cause})")
    refusals += [f"the node '{name}' (its edges form a circle)" for name in waiting]
    pooled = {key for each in reached.values() if not each.sessions for key in each.pooled}
    return LaterNodes(groups, sorted(pooled), refusals)


def contrast_rows(contrast: Node) -> list[Weights]:
    """One for a t contrast."""
    weights = contrast["Weights"]
    rows = weights if any(isinstance(each, list) for each in weights) else [weights]
    pairs = [zip(map(column_name, contrast["ConditionList"]), row, strict=True) for row in rows]
    return [{name: float(Fraction(str(w))) for name, w in row if Fraction(str(w))} for row in pairs]


def is_f_contrast(contrast: Node) -> bool:
    """By its test, or by having several rows."""
    return contrast.get("Test") == "F" or len(contrast_rows(contrast)) > 1


def column_name(name: object) -> str:
    """The intercept may be written as 1."""
    return INTERCEPT if str(name) == "1" else str(name)


def _incoming(edges: Sequence[Node], reached: Mapping[str, GroupNode]) -> GroupNode:
    if len(edges) != 1:
        raise _RefusedError(f"{len(edges)} edges lead to it, and one must")
    if (source := edges[0]["Source"]) not in reached:
        raise _RefusedError(f"it follows '{source}', which gives it no subjects' maps")
    filters = [(_short(key), [*map(str, many(values))]) for key, values in edges[0].get("Filter", {}).items()]
    if any(key == "run" for key, _ in filters):
        raise _RefusedError("its edge filters runs; select them in Input")
    return replace(reached[source], filters=[*reached[source].filters, *filters])


def has_f_dummies(node: Node) -> bool:
    """Whether its DummyContrasts ask for F tests."""
    return bool((node.get("DummyContrasts") or {}).get("Test") == "F")


def _refuse_unknown_parts(node: Node, refusals: list[str]) -> None:
    """The node runs without its options, but not with another test than it asks for."""
    if has_f_dummies(node):
        raise _RefusedError("its DummyContrasts are of type F, and a later node has t contrasts alone")
    model = node.get("Model", {})
    parts = [f"Model.Options.{key}" for key in model.get("Options", {}) if key != "Description"]
    parts += [f"Model.{key}" for key in ("Software", "HRF") if model.get(key)]
    for part in parts:
        way_on = "; use --mask" if part.endswith("Mask") else ""
        refusals.append(f"{part} of the node '{node['Name']}' (it has no effect here{way_on})")


def _short(key: str) -> str:
    return LONG_ENTITIES.get(key, key)


def _columns(node: Node) -> list[str]:
    return [column_name(each) for each in node.get("Model", {}).get("X", [1])]


def _subject_node(node: Node, before: GroupNode) -> GroupNode:
    if (level := node["Level"].lower()) not in ("session", "subject"):
        raise _RefusedError(
            "only one run node is run" if level == "run" else f"its level {node['Level']} is unknown"
        )
    default = ["session"] * (level == "session")
    kept, contrasts = {*map(_short, many(node.get("GroupBy", default)))}, node.get("Contrasts", [])
    if "Formula" in node.get("Model", {}) or "run" in kept or any(map(is_f_contrast, contrasts)):
        raise _RefusedError("within a subject there is no Formula, no F contrast and no grouping by run")
    for step in node.get("Transformations", {}).get("Instructions", []):
        if not _names_sessions(step):
            raise _RefusedError(f"within a subject, the transformation {step['Name']} is not run")
    if "GroupBy" in node:
        before = replace(before, asks_to_pool=before.asks_to_pool | ({"task", "contrast"} - kept))
    pooled = before.pooled | (set(_POOLABLE) - kept)
    if _columns(node) == [INTERCEPT] and all(contrast_rows(each) == [{INTERCEPT: 1}] for each in contrasts):
        return replace(before, pooled=pooled)
    if (
        "ses" in before.pooled
        or not contrasts
        or not all(each.startswith("session.") for each in _columns(node))
    ):
        raise _RefusedError("within a subject, a node may average, or contrast sessions such as session.pre")
    sessions = {
        each["Name"]: {name.removeprefix("session."): w for name, w in contrast_rows(each)[0].items()}
        for each in contrasts
    }
    return replace(before, pooled=pooled, sessions=sessions)


def _names_sessions(step: Node) -> bool:
    """`session.pre` needs no such step here, so it changes nothing."""
    return step["Name"] == "Factor" and many(step.get("Input")) == ["session"]


def _dataset_node(node: Node, before: GroupNode, refusals: list[str]) -> GroupNode:
    model, steps = node.get("Model", {}), node.get("Transformations", {})
    kept = [_short(each) for each in many(node.get("GroupBy", ["contrast"]))]
    if "contrast" not in kept or {"sub", "run"} & set(kept):
        raise _RefusedError("it must be grouped by contrast, and not by subject or run")
    if str(model.get("Type", "glm")).lower() != "glm":
        raise _RefusedError(
            "a fixed-effects model of subjects says nothing of a population; use the Type glm"
        )
    if steps.get("Transformer", "pybids-transforms-v1") != "pybids-transforms-v1":
        raise _RefusedError(f"its Transformer is {steps['Transformer']}")
    contrasts, dummy = node.get("Contrasts", []), node.get("DummyContrasts")
    refusals += [
        f"the F contrast '{each['Name']}' of the node '{node['Name']}' (the second level has t contrasts alone)"
        for each in contrasts
        if is_f_contrast(each)
    ]
    return replace(
        before,
        name=node["Name"],
        asks_to_pool=before.asks_to_pool | ({"task", "ses"} - set(kept) if "GroupBy" in node else set()),
        split_by=[each for each in kept if each not in _ENTITIES],
        instructions=steps.get("Instructions", []),
        columns=_columns(node),
        formula=model.get("Formula", ""),
        contrasts={each["Name"]: contrast_rows(each)[0] for each in contrasts if not is_f_contrast(each)},
        dummy_contrasts=[]
        if dummy is None and contrasts
        else [*map(column_name, (dummy or {}).get("Contrasts", ["*"]))],
    )
