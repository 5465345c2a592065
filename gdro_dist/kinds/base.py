"""What each category of kind has to give."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import Field

from gdro_dist.calibration.risk import Score
from gdro_dist.core.datasets import Dataset
from gdro_dist.core.errors import InputError
from gdro_dist.core.schema import Section
from gdro_dist.problems.base import DecisionProblem

Share = Annotated[float, Field(ge=0, le=1)]


class Kind(Section):
    """The settings of one section of a config. A subclass gives `kind` its name as the default."""

    kind: str
    partners: ClassVar[Mapping[str, str]] = {}  # the kind that another section must have
    risk_scores: ClassVar[Mapping[str, Score]] = {}  # scores that make sense with this kind alone
    locations: ClassVar[tuple[str, ...]] = ("path", "outcomes", "checkpoint")  # keys that only say where a file lies

    def import_paths(self) -> list[str]:
        """The user's code that it names."""
        return []

    def parts(self) -> list["Kind"]:
        """Itself, and any kind that it is made of."""
        return [self]


@dataclass(frozen=True)
class DataRequest:
    seed: int
    needs_validation: bool  # a source may skip a costly split that nothing will read
    generator: Callable[[], Any]  # builds the nominal model, for a source that screens its contexts with it


class DataKind(Kind):
    block_name: ClassVar[str] = "contexts"  # what a block of dependent contexts is, in the plural
    has_dates: ClassVar[bool] = False  # its contexts are known to be in time order, and not just taken to be

    @abstractmethod
    def build(self, request: DataRequest) -> Dataset: ...

    def file(self, path: str | None, advice: str = "Pass data.path=FILE.") -> Path:
        if path is None:
            raise InputError(f"data.path is not set. {advice}")
        return Path(path).expanduser()


class GeneratorKind(Kind):
    def build(self, seed: int) -> Any:
        """The nominal model. There is none if a Recipe trains it, or if each context is its own scenarios."""

    def trained(self) -> Any:
        """The `TrainedGenerator` that a Recipe trains for it, if it is trained."""

    def files(self) -> list[Path]:
        """The checkpoints that `build` loads."""
        checkpoint = getattr(self, "checkpoint", None)
        return [Path(checkpoint).expanduser()] if checkpoint else []


class ProblemKind(Kind):
    problem_type: ClassVar[Any] = DecisionProblem  # also draws for a report that has no pictures yet

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        """`defaults` are settings that come with the data."""
        return self.problem_type(**self.model_dump(exclude={"kind"}))


class Factory(Kind):
    """A user's `module:name`, and the arguments to call it with."""

    kind: str = "custom"
    factory: str  # an import path
    options: dict[str, Any] = {}  # its arguments

    def import_paths(self) -> list[str]:
        return [self.factory]
