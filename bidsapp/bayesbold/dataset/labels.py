"""From users' text to BIDS labels."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_LONGEST = 48


def bids_labels(names: Iterable[str]) -> dict[str, str]:
    """A label of letters and digits for each name. No two collide, even where file names ignore case."""
    plain = {name: _plain(name) for name in names}
    uses = Counter(label.lower() for label in plain.values())
    exact = Counter(name.lower() for name, label in plain.items() if name == label)

    def is_safe(name: str, label: str) -> bool:
        return bool(label) and (uses[label.lower()] == 1 or (name == label and exact[label.lower()] == 1))

    return {
        name: label if is_safe(name, label) else label + hashlib.sha256(name.encode()).hexdigest()[:6]
        for name, label in plain.items()
    }


def _plain(name: str) -> str:
    """`left hand` becomes `leftHand`, and `größe` becomes `grosse`."""
    ascii_text = unicodedata.normalize("NFKD", name.replace("ß", "ss")).encode("ascii", "ignore").decode()
    first, *rest = re.findall("[A-Za-z0-9]+", ascii_text) or [""]
    return "".join([first, *(word[0].upper() + word[1:] for word in rest)])[:_LONGEST]
