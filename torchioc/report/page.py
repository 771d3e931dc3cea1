"""report.html: the verdict, the cost and the evidence on one page."""

import os
import re
from collections.abc import Mapping
from typing import Any

from torchioc.record import FitRecord
from torchioc.report import text
from torchioc.report.figures import drawings
from torchioc.report.html import embedded, rendered, write_html
from torchioc.report.tables import region, tables


def write_report(
    fit: FitRecord, path: str | os.PathLike[str], verification: Mapping[str, float] | None = None
) -> None:
    write_html(path, "report.html", _values(fit, verification))


def page(fit: FitRecord, verification: Mapping[str, float] | None = None) -> str:
    return rendered("report.html", _values(fit, verification))


def _values(fit: FitRecord, verification: Mapping[str, float] | None) -> dict[str, Any]:
    return {
        "fit": fit,
        "images": embedded(lambda: drawings(fit)),
        "equations": [
            re.split(" (?=[+−] )", line) for line in text.equations(fit)
        ],  # so that lines break between terms
        "text": text,
        "tables": tables(fit),
        "region": region(fit),
        "verification": verification,
        "share": text.share,
        "grade": text.grade,
    }
