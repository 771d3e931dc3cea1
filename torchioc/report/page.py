"""report.html: the verdict, the cost and the evidence on one page."""

import os
import re
from collections.abc import Mapping
from typing import Any

from torchioc.record import FitRecord
from torchioc.report.figures import drawings
from torchioc.report.html import embedded, rendered, write_html
from torchioc.report.tables import region, tables
from torchioc.report.text import design, grade, input_cost, share, state_cost


def write_report(
    fit: FitRecord, path: str | os.PathLike[str], verification: Mapping[str, float] | None = None
) -> None:
    write_html(path, "report.html", _values(fit, verification))


def page(fit: FitRecord, verification: Mapping[str, float] | None = None) -> str:
    return rendered("report.html", _values(fit, verification))


def _values(fit: FitRecord, verification: Mapping[str, float] | None) -> dict[str, Any]:
    lines = [state_cost(fit), input_cost(fit.R, fit.input_names, fit.steady_input)]
    return {
        "fit": fit,
        "images": embedded(lambda: drawings(fit)),
        "equations": [re.split(" (?=[+−] )", line) for line in lines],  # so that lines break between terms
        "design": design(fit),
        "tables": tables(fit),
        "region": region(fit),
        "verification": verification,
        "share": share,
        "grade": grade,
    }
