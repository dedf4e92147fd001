"""The second-level design matrix and its contrasts: from covariates, from a Stats Model's node, or from a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path

import numpy as np

from bayesbold.arrays import Array, Floats, Ints
from bayesbold.config.sections import GroupConfig
from bayesbold.dataset.model_nodes import INTERCEPT, GroupNode, Weights
from bayesbold.dataset.participants import participant_column, participant_rows, read_covariates
from bayesbold.dataset.transformations import many, matches, transform_columns
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import warn
from bayesbold.text import listed

FEW_SUBJECTS = 8
SPARE_SUBJECTS = 3
"""Beyond the design's columns, at a voxel."""
SMALLEST_GROUP = 4
"""That can have a variance of its own."""
Columns = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Term:
    """A t contrast of the design's columns."""

    name: str
    """Empty for the mean of all subjects."""
    weights: Floats
    groups: Ints | None = None
    """Each subject's variance group, from 0; None for one variance."""
    per: str = ""
    """The covariate whose slope it is."""


@dataclass(frozen=True)
class GroupDesign:
    """One row for each subject."""

    columns: Columns
    terms: Sequence[Term]
    are_centred: bool = False

    @property
    def matrix(self) -> Floats:
        return np.column_stack(list(self.columns.values()))

    def mean_square(self, term: Term) -> float:
        """Of the regressor whose coefficient the term is."""
        return float(np.mean((self.matrix @ term.weights / (term.weights @ term.weights)) ** 2))


def covariate_design(
    name: str, table: Path | None, subjects: Sequence[str], config: GroupConfig
) -> GroupDesign:
    """An intercept, with centred covariates and their products. Each column is a term."""
    factors = [[part.strip() for part in re.split("[*:]", each)] for each in config.covariates]
    if factors and table is None:
        raise UsageError("group.covariates needs a table of the subjects; give it with --participants")
    read = {each: read_covariates(table, [each], subjects) for parts in factors for each in parts if table}
    columns, cells = {"": np.ones(len(subjects))}, {}
    for parts in dict.fromkeys(
        own for each in factors for n in range(len(each)) for own in combinations(each, n + 1)
    ):
        indicators = [values for each in parts for values in read[each].values() if _is_indicator(values)]
        for chosen in product(*(read[each].items() for each in parts)):
            values, column = (
                np.prod([each for _, each in chosen], axis=0),
                " x ".join(each for each, _ in chosen),
            )
            columns[column], cells[column] = values - values.mean() * (len(parts) > 1), indicators
    _check(name, columns)
    terms = [
        Term(f"by {column}" if column else "", weights, _groups(cells.get(column, []), config), column)
        for column, weights in zip(columns, np.eye(len(columns)), strict=True)
    ]
    return GroupDesign(columns, terms, are_centred=True)


def table_design(
    name: str, columns: Columns, contrasts: Mapping[str, Weights], config: GroupConfig
) -> GroupDesign:
    """Columns as they are given. Those with two values part the subjects into variance groups."""
    _check(name, columns)
    groups, terms = _groups([each for each in columns.values() if _is_indicator(each)], config), []
    for contrast, weights in contrasts.items():
        if unknown := set(weights) - set(columns):
            raise DataError(
                f"{name}: the contrast '{contrast}' names {listed(sorted(unknown))}; "
                f"the columns are {listed(columns, 30)}"
            )
        if not any(weights.values()):
            raise DataError(f"{name}: the weights of the contrast '{contrast}' are all 0")
        terms.append(Term(contrast, np.array([weights.get(each, 0.0) for each in columns]), groups))
    return GroupDesign(columns, terms)


def node_design(
    name: str, node: GroupNode, files: tuple[Path, Path], subjects: Sequence[str], config: GroupConfig
) -> GroupDesign:
    """`files` are the Stats Model and participants.tsv."""
    terms = _formula_terms(node.formula, name) if node.formula else [[each] for each in node.columns]
    wanted = [re.sub(r"^C\((.*)\)$", r"\1", each) for term in terms for each in term if each != INTERCEPT]
    variables = _variables(node, wanted, files, subjects) if wanted else {}
    variables[INTERCEPT] = np.ones(len(subjects))
    columns: dict[str, Floats] = {}
    for term in terms:
        # As in R, a factor keeps its first level only where no intercept, or earlier factor, stands for it.
        keeps_all = (
            not columns
            or np.linalg.lstsq(np.column_stack([*columns.values()]), variables[INTERCEPT])[1].sum() > 1e-9
        )
        parts = [_expanded(each, variables, keeps_all, bool(node.formula), name) for each in term]
        for chosen in product(*(each.items() for each in parts)):
            columns[":".join(key for key, _ in chosen)] = np.prod([each for _, each in chosen], axis=0)
    contrasts = {
        ("" if each == INTERCEPT else each): {each: 1.0}
        for each in columns
        if matches(each, node.dummy_contrasts)
    }
    contrasts |= {
        contrast: {column.replace("[T.", "["): weight for column, weight in weights.items()}
        for contrast, weights in node.contrasts.items()
    }
    return table_design(name, columns, contrasts, config)


def _variables(
    node: GroupNode, wanted: list[str], files: tuple[Path, Path], subjects: Sequence[str]
) -> dict[str, Array]:
    model, table = files[0], participant_rows(files[1], subjects)
    named = [
        *wanted,
        *(
            str(each)
            for step in node.instructions
            for key in ("Input", "Other", "By")
            for each in many(step.get(key, []))
        ),
    ]
    levels = [each.partition(".")[2] for each in named]
    used = [each for each in table.columns if matches(each, [name.partition(".")[0] for name in named])]
    columns = {each: participant_column(table, each, levels) for each in used}
    variables = (
        transform_columns(model, node.instructions, columns, table.path)
        if node.instructions
        else dict(columns)
    )
    # `sex.F` needs no Factor before it, as at the run level.
    for column in {
        each.partition(".")[0]
        for each in wanted
        if "." in each and not any(matches(v, [each]) for v in variables)
    } & set(columns):
        variables |= {f"{column}.{level}": values for level, values in _levels(columns[column]).items()}
    return variables


def _levels(values: Array) -> dict[str, Floats]:
    return {
        f"{each:g}" if isinstance(each, float) else str(each): 1.0 * (values == each)
        for each in sorted(set(values.tolist()))
    }


def _formula_terms(formula: str, name: str) -> list[list[str]]:
    """Sums of products. A library would evaluate the text as Python."""
    text, terms = re.sub(r"-\s*1\b", "+ 0", formula.strip().removeprefix("~")), []
    for term in (each.strip() for each in text.split("+") if each.strip() not in ("", "0", "1")):
        parts = [each.strip() for each in re.split("[*:]", term)]
        if not all(re.fullmatch(r"[\w.]+|C\([\w.]+\)", each) for each in parts) or (
            "*" in term and ":" in term
        ):
            raise DataError(
                f"{name}: the term '{term}' of its Formula is more than a product of columns and C(column)"
            )
        sizes = range(1, len(parts) + 1) if "*" in term else [len(parts)]
        terms += [list(each) for size in sizes for each in combinations(parts, size)]
    return terms if "0" in map(str.strip, text.split("+")) else [[INTERCEPT], *terms]


def _expanded(
    pattern: str, variables: Mapping[str, Array], keeps_all: bool, is_formula: bool, name: str
) -> Columns:
    column = re.sub(r"^C\((.*)\)$", r"\1", pattern)
    if not (found := {key: values for key, values in variables.items() if matches(key, [column])}):
        raise DataError(
            f"{name}: there is no variable '{column}' for the selected subjects, only {listed(variables, 30)}"
        )
    is_text = any(isinstance(each, str) for values in found.values() for each in values.tolist())
    if is_formula and (is_text or column != pattern):
        return {
            f"{pattern}[{level}]": each for level, each in [*_levels(found[column]).items()][not keeps_all :]
        }
    if is_text:
        raise DataError(f"{name}: '{column}' in X holds text; apply Factor to it first")
    return {key: values.astype(float) for key, values in found.items()}


def _is_indicator(values: Floats) -> bool:
    return len(np.unique(values)) == 2


def _groups(indicators: Sequence[Floats], config: GroupConfig) -> Ints | None:
    if config.equal_variances or not indicators:
        return None
    groups: Ints = np.unique(np.column_stack(indicators), axis=0, return_inverse=True)[1].ravel()
    if (smallest := np.bincount(groups).min()) < SMALLEST_GROUP:
        warn(
            "small_group",
            f"A group of {smallest} subject(s) cannot show its own variance, so the groups are taken to share one.",
        )
        return None
    return groups


def _check(name: str, columns: Columns) -> None:
    subjects = len(next(iter(columns.values())))
    if subjects < (needed := len(columns) + SPARE_SUBJECTS):
        raise DataError(f"{name}: {subjects} subjects are too few; this design needs {needed}")
    directions = np.array([each / (np.linalg.norm(each) or 1) for each in columns.values()])
    if not np.isfinite(directions).all():
        raise DataError(f"{name}: the design has a value that is missing or not finite")
    if np.linalg.matrix_rank(directions, tol=1e-6) < len(columns):
        raise DataError(f"{name}: the covariates {listed(filter(None, columns))} cannot be told apart")
    if subjects < FEW_SUBJECTS:
        warn(
            "few_subjects",
            f"{subjects} subjects allow too few sign flips for a calibrated test to find much.",
        )
