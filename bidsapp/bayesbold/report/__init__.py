"""One self-contained HTML page, made from the derivatives alone."""

from pathlib import Path


def write_report(folder: Path, path: Path, title: str, pattern: str = "**/*", threads: int = 1) -> bool:
    """Report on the finished results in `folder`. False, and nothing is written, if there are none."""
    from bayesbold.derivatives.files import write_atomically
    from bayesbold.derivatives.reading import read_sections
    from bayesbold.report.page import render

    sections = read_sections(folder, pattern)
    if sections:
        write_atomically(path, render(title, sections, threads).encode(errors="replace"))
    return bool(sections)
