"""Prints the installed versions of all that the image needs: make pins"""

from importlib.metadata import distribution

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def collect(name, extras, found):
    if (name, extras) not in found:
        found.add((name, extras))
        for needed in map(Requirement, distribution(name).requires or []):
            if not needed.marker or any(needed.marker.evaluate({"extra": each}) for each in ("", *extras)):
                collect(canonicalize_name(needed.name), frozenset(needed.extras), found)
    return found


if __name__ == "__main__":
    print("# The image's versions, for Python 3.11 on Linux. Written by `make pins`.")
    for name in sorted(
        {name for name, _ in collect("bayesbold", frozenset({"datalad", "cluster", "dicom"}), set())}
    ):
        if name != "bayesbold":
            print(f"{name}=={distribution(name).version}")
