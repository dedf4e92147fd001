"""Parses a contrast such as `(house + scene)/2 - face`. The text is never evaluated."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NoReturn

from bayesbold.errors import UsageError

Weights = dict[str, float]
_Linear = dict[str | None, float]
"""Weights, with a constant term under None."""

_TOKEN = re.compile(
    r"\s*(?:`(?P<quoted>[^`]+)`|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?![\w.])"
    r"|(?P<name>\w[\w.]*)|(?P<sign>[-+*/()<>−–‐×]))"
)
_BACKTICKS = "put a condition such as `1`, `2-back` or `left hand` in backticks"
_TYPESET = str.maketrans("−–‐×", "---*")
_DEEPEST = 50
_WEIGHT_LIST = re.compile(r"\s*\[?\s*[-+−]?[\d.]+([\s,;]+[-+−]?[\d.]+)+\s*\]?\s*")


def parse_rows(expression: str) -> Weights | list[Weights]:
    """A t contrast's weights; or, where commas separate several, the rows of an F contrast."""
    rows = re.split(r",(?=[^`]*(?:`[^`]*`[^`]*)*$)", expression)
    if len(rows) == 1 or _WEIGHT_LIST.fullmatch(expression):
        return parse_contrast(expression)
    if re.search(r"(^|[^\w.])\d+,\d", expression):
        raise UsageError(f"cannot read the contrast '{expression}': write decimals with a point, as in 0.5")
    return [parse_contrast(row.strip()) for row in rows]


def parse_contrast(expression: str) -> Weights:
    """The weight of each condition. Raises `UsageError` with the cause."""
    if _WEIGHT_LIST.fullmatch(expression):
        raise UsageError(
            f"cannot read the contrast '{expression}': a list of weights does not say which condition each belongs to; "
            f"name them, as in faces-houses for 1 -1, and {_BACKTICKS}"
        )
    if re.search(r"[\w.]\*\s*($|[-+)>])|(^|[-+(>])\s*\*|\?", re.sub("`[^`]*`", "x", expression)):
        raise UsageError(
            f"cannot read the contrast '{expression}': patterns are not expanded; write the conditions out, as in "
            "(go_left + go_right)/2"
        )
    parser = _Parser(expression)
    linear = parser.comparison()
    if parser.tokens:
        parser.fail(f"'{parser.tokens[-1][1]}' is unexpected; {_BACKTICKS}")
    if None in linear:
        parser.fail(f"it has a number that multiplies no condition; {_BACKTICKS}")
    weights = {name: weight for name, weight in linear.items() if name is not None and weight != 0}
    if not weights or not all(map(math.isfinite, weights.values())):
        parser.fail("its weights must be finite, and not all 0")
    return weights


def parse_sessions(expression: str) -> Weights:
    """A contrast of sessions. Labels may have their prefix, and may be numbers, as in `02-01`."""
    bare = re.sub(r"\bses-(\w+)", r"`\1`", expression)
    return parse_contrast(re.sub(r"(^|[-+(*<>]\s*)(\d+)(?=\s*($|[-+)/<>]))", r"\1`\2`", bare.strip()))


def format_contrast(weights: Weights) -> str:
    """An expression that parses back to the weights."""
    terms = []
    for name, weight in weights.items():
        factor = "" if abs(weight) == 1 else f"{abs(weight):.12g}*"
        quoted = name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
        terms.append(f"{'-' if weight < 0 else '+'} {factor}{quoted}")
    return " ".join(terms).removeprefix("+ ")


class _Parser:
    def __init__(self, expression: str) -> None:
        self.expression = expression
        self.tokens = list(self._tokenise(unicodedata.normalize("NFC", expression).rstrip()))[::-1]

    def fail(self, cause: str) -> NoReturn:
        raise UsageError(f"cannot read the contrast '{self.expression}': {cause}")

    def comparison(self) -> _Linear:
        """`a > b` is a − b."""
        left = self.sum(0)
        if not (sign := self._take("<>")):
            return left
        larger, smaller = (left, self.sum(0)) if sign == ">" else (self.sum(0), left)
        return {name: larger.get(name, 0.0) - smaller.get(name, 0.0) for name in {**larger, **smaller}}

    def sum(self, depth: int) -> _Linear:
        total = self._product(depth)
        while sign := self._take("+-"):
            for name, weight in self._product(depth).items():
                total[name] = total.get(name, 0.0) + (weight if sign == "+" else -weight)
        return total

    def _product(self, depth: int) -> _Linear:
        left = self._factor(depth)
        while sign := self._take("*/"):
            right = self._factor(depth)
            if sign == "*" and set(left) == {None}:
                left, right = right, left
            if set(right) != {None} or (sign == "/" and right[None] == 0):
                self.fail("a condition can be multiplied or divided only by a number, and not divided by 0")
            factor = right[None] if sign == "*" else 1 / right[None]
            left = {name: weight * factor for name, weight in left.items()}
        return left

    def _factor(self, depth: int) -> _Linear:
        if depth > _DEEPEST or not self.tokens:
            self.fail("it is nested too deeply" if self.tokens else "it ends too soon")
        if sign := self._take("+-"):
            return {
                name: -weight if sign == "-" else weight for name, weight in self._factor(depth + 1).items()
            }
        if self._take("("):
            inner = self.sum(depth + 1)
            return inner if self._take(")") else self.fail("a bracket is not closed")
        kind, text = self.tokens.pop()
        if kind == "sign":
            self.fail(f"'{text}' is unexpected")
        return {None: float(text)} if kind == "number" else {text: 1.0}

    def _take(self, signs: str) -> str | None:
        is_next = self.tokens and self.tokens[-1][0] == "sign" and self.tokens[-1][1] in signs
        return self.tokens.pop()[1] if is_next else None

    def _tokenise(self, text: str) -> Iterator[tuple[str, str]]:
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None or match.lastgroup is None:
                self.fail(f"'{text[position:].strip()[0]}' is unexpected; {_BACKTICKS}")
            kind, token = match.lastgroup, match[match.lastgroup]
            yield kind, token.translate(_TYPESET) if kind == "sign" else token
            position = match.end()
