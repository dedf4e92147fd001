"""Whether an atlas's table fits its image."""

import re
from collections.abc import Sequence

from bayesbold.notices import Notice
from bayesbold.text import listed

_BACKGROUND = re.compile(
    r"background|unknown|none|clear|outside|unlabel|unassigned|null|^air$|wall|n/a|^\W*$|^bg$", re.I
)


def checked_names(
    names: dict[int, str], labels: Sequence[int], table: str
) -> tuple[dict[int, str], list[Notice]]:
    """The names to use for the image's `labels`, in which 0 is the background."""
    unnamed = [label for label in labels if label not in names]
    names_zero = 0 in names and not _BACKGROUND.search(names[0])
    if names_zero and unnamed and all(label - 1 in names for label in labels):
        text = (
            f"{table} counts from 0: it names 0, which is the image's background, and lacks {listed(unnamed)}. So each "
            "name is given to the next label. Check a region that you know, and renumber the table."
        )
        return {index + 1: name for index, name in names.items()}, [Notice("atlas_table_mismatch", text)]
    if names_zero:
        text = (
            f"{table} calls 0 '{names[0]}', but 0 is the image's background. If the table counts from 0 and the image "
            "from 1, every region has its neighbour's name. Check a region that you know."
        )
        return names, [Notice("atlas_table_mismatch", text)]
    if not unnamed:
        return names, []
    text = f"{table} has no name for the labels {listed(unnamed)}, which go by their numbers."
    # A table may leave regions out. If it also names others that the image lacks, it may be another atlas's.
    is_foreign = bool(set(names) - {0, *labels})
    if is_foreign:
        text += " It names others that the image lacks; check that the two belong together."
    return names, [Notice("atlas_table_mismatch", text, "warning" if is_foreign else "note")]
