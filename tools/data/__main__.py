import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.real_data import DATA
from tools import data
from tools.data.datasets import DATASETS
from tools.data.sources import BuildError, checksum


def build(dataset, target, copies=None):
    """The folder gets its name only once it is whole."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as scratch:
        source, out = Path(scratch, "source"), Path(scratch, "out")
        dataset.source.fetch(source, copies)
        if (found := checksum(source)) != dataset.sha256:
            raise BuildError(f"the files of {dataset.source} have the SHA-256 {found}, not {dataset.sha256}")
        out.mkdir()
        dataset.convert(source, out)
        for licence in source.glob("LICENSE*"):
            shutil.copyfile(licence, out / "LICENSE")
        if (out / "sub-01").exists():
            description = {"Name": dataset.title, "BIDSVersion": "1.10.0", "License": dataset.terms}
            path = out / "dataset_description.json"
            own = json.loads(path.read_text()) if path.exists() else {}
            path.write_text(json.dumps(description | own, indent=2))
        facts = {"Source": dataset.source, "SHA-256": found, "Credit": dataset.credit, "Terms": dataset.terms}
        lines = [dataset.title, *(f"{key}: {value}" for key, value in facts.items()), dataset.notes]
        (out / "README").write_text("\n\n".join(filter(None, lines)) + "\n", encoding="utf-8")
        out.rename(target)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=data.__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(DATASETS)} (default: all)")
    parser.add_argument("--out", type=Path, default=DATA)
    parser.add_argument("--copies", type=Path, help="local copies of the sources: <owner>/<name>, and wheels")
    chosen, failed = parser.parse_args(arguments), False
    if unknown := set(chosen.names) - set(DATASETS):
        parser.error(f"there is no dataset {', '.join(sorted(unknown))}")
    for name in chosen.names or DATASETS:
        if (chosen.out / name).exists():
            continue
        print(f"{name}: building from {DATASETS[name].source}. Terms: {DATASETS[name].terms}.", flush=True)
        try:
            build(DATASETS[name], chosen.out.absolute() / name, chosen.copies and chosen.copies.absolute())
        except (BuildError, OSError) as error:
            failed = True
            print(f"error: {name}: {error}", file=sys.stderr)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
