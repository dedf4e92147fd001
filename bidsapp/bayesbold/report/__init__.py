"""Self-contained HTML pages, made from the derivatives alone."""

from pathlib import Path


def write_report(folder: Path, path: Path, title: str, pattern: str = "**/*", threads: int = 1) -> bool:
    """Report on the finished results in `folder`. False, and nothing is written, if there are none.

    A subject's report also enters the index beside it.
    """
    from bayesbold.derivatives.files import write_atomically
    from bayesbold.derivatives.reading import read_sections
    from bayesbold.report.index import record_results
    from bayesbold.report.page import render
    from bayesbold.report.panels import panels_of

    shown = [(section, panels_of(section, threads)) for section in read_sections(folder, pattern)]
    if not shown:
        return False
    write_atomically(path, render(title, shown).encode(errors="replace"))
    if path.name.startswith("sub-"):
        record_results(path, shown)
    return True
