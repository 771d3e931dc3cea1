"""Pages that need no other file, no script and no network. Whatever a user wrote is escaped."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from torchioc import __version__
from torchioc.data.files import replacing


def rendered(template: str, values: Mapping[str, Any]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchioc.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(values, version=__version__)


def write_html(path: str | os.PathLike[str], template: str, values: Mapping[str, Any]) -> None:
    content = rendered(template, values).encode("utf-8", "replace")
    with replacing(path) as stream:
        stream.write(content)


def embedded(draw: Callable[[], dict[str, Figure]]) -> dict[str, str]:
    """The figures as addresses of images. As an image, an SVG can run no script, whatever names it holds."""
    images = {}
    # The browser sets the text, in its own fonts, so matplotlib's lack of a letter does not matter.
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": False}):
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        for name, figure in draw().items():
            buffer = io.BytesIO()
            figure.savefig(
                buffer, format="svg", dpi=160, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
            )
            images[name] = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return images
