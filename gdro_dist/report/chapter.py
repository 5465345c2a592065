"""One section of the page."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from gdro_dist.core.figures import svg
from gdro_dist.report.tables import Printed

Image = tuple[str, str]  # a title, and an SVG in base 64


@dataclass(frozen=True)
class Chapter:
    title: str
    text: str
    tables: list[Printed] = field(default_factory=list)
    figures: Iterable[Figure] = ()
    folded: list[Printed] = field(default_factory=list)
    drawn: Iterable[Image] = ()

    def images(self) -> list[Image]:
        return [*map(image_of, self.figures), *self.drawn]


def image_of(figure: Figure) -> Image:
    axes = figure.axes[0]
    return axes.get_title("left") or axes.get_title(), base64.b64encode(svg(figure)).decode()
