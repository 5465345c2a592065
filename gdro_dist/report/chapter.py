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
    note: str = ""  # for the captions of its figures

    def images(self) -> list[Image]:
        return [*map(image_of, self.figures), *self.drawn]


def title_of(figure: Figure) -> str:
    return str(figure.get_label()) or figure.axes[0].get_title("left") or figure.axes[0].get_title()


def image_of(figure: Figure) -> Image:
    return title_of(figure), base64.b64encode(svg(figure)).decode()
