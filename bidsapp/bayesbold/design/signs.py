"""What to call the two signs of a contrast."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from bayesbold.design.contrasts import format_contrast


class SignNames(NamedTuple):
    """The words for a positive effect, and for a negative one."""

    positive: str
    negative: str

    def of(self, sign: float) -> str:
        return self.positive if sign > 0 else self.negative

    def counted(self, positive: str, negative: str, elements: str) -> str:
        """Two counts of voxels in words, such as "12 active and 3 deactivated voxels"."""
        if self.are_comparisons:
            return f"{positive} {elements} with {self.positive}, and {negative} with {self.negative}"
        return f"{positive} {self.positive} and {negative} {self.negative} {elements}"

    @property
    def are_comparisons(self) -> bool:
        return self not in (AGAINST_BASELINE, UNKNOWN)


AGAINST_BASELINE = SignNames("active", "deactivated")
UNKNOWN = SignNames("positive", "negative")


def sides_of(weights: Mapping[str, float]) -> tuple[dict[str, float], dict[str, float]]:
    """The conditions that a contrast adds, and those that it subtracts, each with its weight's size."""
    added = {name: weight for name, weight in weights.items() if weight > 0}
    subtracted = {name: -weight for name, weight in weights.items() if weight < 0}
    return added, subtracted


def sign_names(weights: Mapping[str, float]) -> SignNames:
    """A negative `left - right` is no deactivation: it is the right hand's area, and is called `right > left`."""
    added, subtracted = sides_of(weights)
    if not subtracted:
        return AGAINST_BASELINE if added else UNKNOWN
    if not added:
        return SignNames(
            f"baseline > {format_contrast(subtracted)}", f"{format_contrast(subtracted)} > baseline"
        )
    is_balanced = math.isclose(sum(added.values()), sum(subtracted.values()))
    has_equal_weights = len(set(added.values())) == len(set(subtracted.values())) == 1
    if is_balanced and has_equal_weights:  # one side's mean against the other's
        first, second = " & ".join(added), " & ".join(subtracted)
    else:
        first, second = format_contrast(added), format_contrast(subtracted)
    return SignNames(f"{first} > {second}", f"{second} > {first}")
