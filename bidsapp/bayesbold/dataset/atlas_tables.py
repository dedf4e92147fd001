"""The table that names an atlas's regions."""

from pathlib import Path

import numpy as np

from bayesbold.dataset.runs import inherited
from bayesbold.dataset.tables import read_table
from bayesbold.errors import DataError

_SIDES = {"L": "Left ", "R": "Right "}


def atlas_table(atlas: Path) -> Path | None:
    """The TSV of the same name; or else the one that BIDS's inheritance gives, which may lack `space` and `res`."""
    stem = atlas.name.split(".nii")[0]
    if (table := atlas.with_name(f"{stem}.tsv")).exists():
        return table
    if not stem.endswith("_dseg"):
        return None
    atlas = atlas.absolute()
    root = next(
        (folder for folder in atlas.parents if (folder / "dataset_description.json").exists()), atlas.parent
    )
    tables = inherited(root, atlas, "dseg.tsv")
    return tables[-1] if tables else None


def region_names(path: Path) -> dict[int, str]:
    """BIDS numbers regions under `index`. TemplateFlow's table of CerebrA has `label`, and the side apart."""
    table = read_table(path, required=("name",))
    if not (column := next(filter(table.find, ("index", "label")), None)):
        raise DataError(f"{path}: it has no column 'index'")
    names = [" ".join(name.split()) for name in table.texts("name")]
    sides = table.texts("hemi") if table.find("hemi") else [""] * len(names)
    rows = zip(table.numbers(column), sides, names, strict=True)
    return {
        int(index): _SIDES.get(side[:1].upper(), "") + name
        for index, side, name in rows
        if np.isfinite(index)
    }
