"""report.html: one page that needs no other file, no script and no network."""

import base64
import io
import os
import re
import warnings
from collections.abc import Mapping
from importlib.resources import files

import jinja2
import matplotlib
from matplotlib.figure import Figure

from torchioc import __version__
from torchioc.data.files import replacing
from torchioc.record import FitRecord
from torchioc.report.figures import drawings
from torchioc.report.tables import number, region, tables
from torchioc.report.text import design, grade, input_cost, share, state_cost


def write_report(
    fit: FitRecord, path: str | os.PathLike[str], verification: Mapping[str, float] | None = None
) -> None:
    content = page(fit, verification).encode("utf-8", "replace")
    with replacing(path) as stream:
        stream.write(content)


def page(fit: FitRecord, verification: Mapping[str, float] | None = None) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(share=share, grade=grade, number=number)
    template = environment.from_string(files("torchioc.report").joinpath("report.html").read_text("utf-8"))
    # The browser sets the text, in its own fonts, so matplotlib's lack of a letter does not matter.
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": False}):
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        images = {name: _as_address(figure) for name, figure in drawings(fit).items()}
    lines = [state_cost(fit), input_cost(fit.R, fit.input_names, fit.steady_input)]
    return template.render(
        fit=fit,
        images=images,
        equations=[re.split(" (?=[+−] )", line) for line in lines],  # so that lines break between terms
        design=design(fit),
        tables=tables(fit),
        region=region(fit),
        verification=verification,
        version=__version__,
    )


def _as_address(figure: Figure) -> str:
    """As an image, an SVG can run no script, whatever names it holds."""
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="svg", dpi=160, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
