"""What every figure shares."""

import base64
import io
import logging

# matplotlib complains at length when it has no writable home, and then works.
logging.getLogger("matplotlib").setLevel(logging.ERROR)

from matplotlib.figure import Figure  # noqa: E402

WIDTH_INCHES = 10.0
DPI = 110
LINE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def new_figure(height: float, background: str = "white") -> Figure:
    """As wide as the page; `height` is in inches."""
    return Figure((WIDTH_INCHES, height), dpi=DPI, facecolor=background)


def data_uri(figure: Figure) -> str:
    """A PNG that can stand in the page itself."""
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def literal(text: str) -> str:
    """matplotlib would read text between dollar signs as mathematics."""
    return (text if len(text) <= 28 else text[:27] + "…").replace("$", r"\$")
