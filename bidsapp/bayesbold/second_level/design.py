"""The second-level design matrix and its contrasts: from covariates, from a Stats Model's node, or from a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path

import numpy as np

from bayesbold.arrays import Array, Floats, Ints
from bayesbold.config.sections import GroupConfig
from bayesbold.dataset.participants import participant_column, participant_rows, read_covariates
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import note, warn
from bayesbold.stats_models.nodes import INTERCEPT, GroupNode, Weights
from bayesbold.stats_models.transformations import many, matches, transform_columns
from bayesbold.text import listed

FEW_SUBJECTS = 8
SPARE_SUBJECTS = 3
"""Beyond the design's columns, at a voxel."""
SMALLEST_GROUP = 4
"""That can have a variance of its own."""
Columns = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Term:
    """A contrast of the design's columns."""

    name: str
    """Empty for the mean of all subjects."""
    weights: Floats
    """(rows, columns). A t contrast has one row."""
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
        """Of the regressors whose coefficients the term's rows are."""
        return float(np.mean([(self.matrix @ row / (row @ row)) ** 2 for row in term.weights]))


def split_off(design: Floats, row: Floats) -> tuple[Floats, Floats]:
    """The same design as the columns of no interest, and a regressor whose coefficient is the row."""
    others = np.linalg.svd(row[None])[2][1:].T
    return design @ others, design @ row / (row @ row)


def ignores_level(design: Floats, row: Floats) -> bool:
    """Whether adding one number to every map leaves the row's estimate as it is. That holds for a comparison."""
    others, _ = split_off(design, row)
    return _spans_intercept(others.T)


def covariate_design(
    name: str, table: Path | None, subjects: Sequence[str], config: GroupConfig
) -> GroupDesign:
    """An intercept, with centred covariates and their products. Each column is a term."""
    products = [[factor.strip() for factor in re.split("[*:]", text)] for text in config.covariates]
    if products and table is None:
        raise UsageError("group.covariates needs a table of the subjects; give it with --participants")
    coded = {
        factor: read_covariates(table, [factor], subjects)
        for factors in products
        for factor in factors
        if table
    }
    columns = {"": np.ones(len(subjects))}
    cells = {}
    subsets = dict.fromkeys(subset for factors in products for subset in _subsets(factors))
    for factors in subsets:
        indicators = [
            values for factor in factors for values in coded[factor].values() if _is_indicator(values)
        ]
        for chosen in product(*(coded[factor].items() for factor in factors)):
            column = " x ".join(label for label, _ in chosen)
            values = np.prod([values for _, values in chosen], axis=0)
            # A single covariate comes centred, but a product of centred ones does not.
            columns[column] = values - values.mean() if len(factors) > 1 else values
            cells[column] = indicators
    _check(name, columns)
    terms = [
        Term(f"by {column}" if column else "", weights, _groups(cells.get(column, []), config), column)
        for column, weights in zip(columns, np.eye(len(columns))[:, None], strict=True)
    ]
    return GroupDesign(columns, terms, are_centred=True)


def _subsets(factors: Sequence[str]) -> list[tuple[str, ...]]:
    """The main effects and the interactions that a*b*c stands for."""
    return [subset for size in range(1, len(factors) + 1) for subset in combinations(factors, size)]


def table_design(
    name: str, columns: Columns, contrasts: Mapping[str, Weights], config: GroupConfig
) -> GroupDesign:
    """Columns as they are given. Those with two values part the subjects into variance groups."""
    _check(name, columns)
    groups = _groups([values for values in columns.values() if _is_indicator(values)], config)
    terms = []
    for contrast, weights in contrasts.items():
        if unknown := set(weights) - set(columns):
            raise DataError(
                f"{name}: the contrast '{contrast}' names {listed(sorted(unknown))}; "
                f"the columns are {listed(columns, 30)}"
            )
        if not any(weights.values()):
            raise DataError(f"{name}: the weights of the contrast '{contrast}' are all 0")
        terms.append(Term(contrast, np.array([[weights.get(column, 0.0) for column in columns]]), groups))
    return GroupDesign(columns, terms)


def node_design(
    name: str, node: GroupNode, files: tuple[Path, Path], subjects: Sequence[str], config: GroupConfig
) -> GroupDesign:
    """`files` are the Stats Model and participants.tsv."""
    terms = _formula_terms(node.formula, name) if node.formula else [[column] for column in node.columns]
    wanted = [_column_of(factor) for term in terms for factor in term if factor != INTERCEPT]
    variables = _variables(node, wanted, files, subjects) if wanted else {}
    variables[INTERCEPT] = np.ones(len(subjects))
    columns: dict[str, Floats] = {}
    for term in terms:
        # As in R, a factor keeps its first level only where no intercept, or earlier factor, stands for it.
        keeps_all = not _spans_intercept(list(columns.values()))
        parts = [_expanded(factor, variables, keeps_all, bool(node.formula), name) for factor in term]
        for chosen in product(*(part.items() for part in parts)):
            column = ":".join(label for label, _ in chosen)
            columns[column] = np.prod([values for _, values in chosen], axis=0)
    contrasts = {
        ("" if column == INTERCEPT else column): {column: 1.0}
        for column in columns
        if matches(column, node.dummy_contrasts)
    }
    contrasts |= {
        contrast: {column.replace("[T.", "["): weight for column, weight in weights.items()}
        for contrast, weights in node.contrasts.items()
    }
    return table_design(name, columns, contrasts, config)


def _column_of(factor: str) -> str:
    """`site` for `C(site)`."""
    return re.sub(r"^C\((.*)\)$", r"\1", factor)


def _spans_intercept(columns: Sequence[Floats] | Floats) -> bool:
    if not len(columns):
        return False
    matrix = np.transpose(columns)
    misfit = np.linalg.lstsq(matrix, np.ones(len(matrix)))[1]
    return bool(misfit.sum() <= 1e-9)


def _variables(
    node: GroupNode, wanted: list[str], files: tuple[Path, Path], subjects: Sequence[str]
) -> dict[str, Array]:
    """The columns of participants.tsv that the node names, after its transformations."""
    model_path, table_path = files
    table = participant_rows(table_path, subjects)
    named = list(wanted)
    for step in node.instructions:
        for key in ("Input", "Other", "By"):
            named += map(str, many(step.get(key, [])))
    # A name is a column, or column.level.
    patterns = [name.partition(".")[0] for name in named]
    levels = [name.partition(".")[2] for name in named]
    used = [column for column in table.columns if matches(column, patterns)]
    columns = {column: participant_column(table, column, levels) for column in used}
    variables = dict(columns)
    if node.instructions:
        variables = transform_columns(model_path, node.instructions, columns, table.path)

    # `sex.F` needs no Factor before it, as at the run level.
    unmade = [name for name in wanted if "." in name and not any(matches(made, [name]) for made in variables)]
    for column in {name.partition(".")[0] for name in unmade} & set(columns):
        variables |= {f"{column}.{level}": values for level, values in _levels(columns[column]).items()}
    return variables


def _levels(values: Array) -> dict[str, Floats]:
    """An indicator for each value."""
    return {
        f"{level:g}" if isinstance(level, float) else str(level): 1.0 * (values == level)
        for level in sorted(set(values.tolist()))
    }


def _formula_terms(formula: str, name: str) -> list[list[str]]:
    """Sums of products. A library would evaluate the text as Python."""
    text = re.sub(r"-\s*1\b", "+ 0", formula.strip().removeprefix("~"))
    summands = [summand.strip() for summand in text.split("+")]
    terms = [] if "0" in summands else [[INTERCEPT]]
    for summand in summands:
        if summand in ("", "0", "1"):
            continue
        factors = [factor.strip() for factor in re.split("[*:]", summand)]
        are_columns = all(re.fullmatch(r"[\w.]+|C\([\w.]+\)", factor) for factor in factors)
        if not are_columns or ("*" in summand and ":" in summand):
            raise DataError(
                f"{name}: the term '{summand}' of its Formula is more than a product of columns and C(column)"
            )
        terms += map(list, _subsets(factors)) if "*" in summand else [factors]
    return terms


def _expanded(
    pattern: str, variables: Mapping[str, Array], keeps_all: bool, is_formula: bool, name: str
) -> Columns:
    """The numeric columns that one factor of a term stands for."""
    column = _column_of(pattern)
    found = {key: values for key, values in variables.items() if matches(key, [column])}
    if not found:
        raise DataError(
            f"{name}: there is no variable '{column}' for the selected subjects, only {listed(variables, 30)}"
        )
    is_text = any(isinstance(cell, str) for values in found.values() for cell in values.tolist())
    if is_formula and (is_text or column != pattern):
        levels = list(_levels(found[column]).items())
        return {f"{pattern}[{level}]": values for level, values in (levels if keeps_all else levels[1:])}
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
        note(
            "small_group",
            f"A group of only {smallest} cannot show its own variance, so the groups are taken to share one.",
        )
        return None
    return groups


def _check(name: str, columns: Columns) -> None:
    subjects = len(next(iter(columns.values())))
    if subjects < (needed := len(columns) + SPARE_SUBJECTS):
        raise DataError(f"{name}: {subjects} subjects are too few; this design needs {needed}")
    directions = np.array([column / (np.linalg.norm(column) or 1) for column in columns.values()])
    if not np.isfinite(directions).all():
        raise DataError(f"{name}: the design has a value that is missing or not finite")
    if np.linalg.matrix_rank(directions, tol=1e-6) < len(columns):
        raise DataError(f"{name}: the covariates {listed(filter(None, columns))} cannot be told apart")
    if subjects < FEW_SUBJECTS:
        warn(
            "few_subjects",
            f"With {subjects} subjects, no family-wise p can be much under {2 / 2**subjects:.2g}, since their signs "
            "can be flipped in so few ways. The test will find little or nothing.",
        )
