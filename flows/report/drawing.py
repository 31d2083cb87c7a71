"""Save figures as PDF and PNG, and return them as SVG for the page."""

import base64
import io
import re
import threading
import warnings
from dataclasses import dataclass
from typing import Any

from etl.files import digest, folder, storage
from etl.parallel import Processes

_SETTINGS = {
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "figure.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "caci",
}
_UNDATED = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_one_at_a_time = threading.Lock()  # matplotlib's settings are global, and a cluster's processes may have threads


@dataclass(frozen=True)
class Drawing:
    """`function` names one in `figures`. `stem` is the file name without its ending."""

    stem: str
    title: str
    caption: str
    function: str
    arguments: tuple[Any, ...]
    height: float = 3.3


def stem(*names: str) -> str:
    """A safe file name, and a different one for different names even where case is not told apart."""
    plain = [re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60] for name in names]
    return "_".join(
        p if p == name else f"{p}-{digest.of_values(name)[:6]}".lstrip("-")
        for p, name in zip(plain, names, strict=True)
    )


def draw_all(out: str, subfolder: str, drawings: list[Drawing], processes: Processes) -> dict[str, str]:
    """Replace our figures in a subfolder of `out`. Returns each as a data URL, by stem."""
    names = {f"{subfolder}/{drawing.stem}.{ending}" for drawing in drawings for ending in ("pdf", "png")}
    folder.claim(out, names)
    folder.release(out, {name for name in folder.owned(out) if name.startswith(f"{subfolder}/")} - names)
    images = processes.map(_draw, [(storage.join(out, subfolder), drawing) for drawing in drawings], label="Drawing")
    return {drawing.stem: image for drawing, image in zip(drawings, images, strict=True)}


def _draw(job: tuple[str, Drawing]) -> str:
    from matplotlib import style
    from matplotlib.figure import Figure

    from flows.report import figures

    place, drawing = job
    with _one_at_a_time, style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's SVG keeps the text, for the browser's fonts
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        figure = Figure(figsize=(9, drawing.height), layout="constrained")
        getattr(figures, drawing.function)(figure, *drawing.arguments)
        figure.suptitle(" ".join(drawing.title.split()), x=0.01, horizontalalignment="left")
        saved = {}
        for ending, metadata in _UNDATED.items():
            saved[ending] = io.BytesIO()
            figure.savefig(saved[ending], format=ending, dpi=150, metadata=metadata)
            figure.set_layout_engine(None)  # laying out is half the work, and once is enough
    for ending in ("pdf", "png"):
        storage.write_bytes(storage.join(place, f"{drawing.stem}.{ending}"), saved[ending].getvalue())
    return "data:image/svg+xml;base64," + base64.b64encode(saved["svg"].getvalue()).decode()
