"""Sales windows as the paper's M5 experiment has them."""

from typing import Annotated

from pydantic import Field, PositiveInt

from gdro_dist.data.splits import Dataset
from gdro_dist.errors import InputError
from gdro_dist.kinds.base import DataRequest, Share
from gdro_dist.kinds.sales import SalesData


class M5Data(SalesData):
    kind: str = "m5"
    window: PositiveInt = 10
    products: PositiveInt = 20
    min_nonzero: Share = 0.95
    train_contexts: Annotated[int, Field(ge=20)] = 1500
    validation_contexts: PositiveInt = 100
    test_contexts: PositiveInt = 300

    def build(self, request: DataRequest) -> Dataset:
        advice = "Download sales_train_evaluation.csv from Kaggle's M5 competition and pass data.path=FILE."
        path = self.file(self.path, advice)
        sales = self.sales(path)
        train, validation, test = sizes = self.train_contexts, self.validation_contexts, self.test_contexts
        if len(sales.values) < self.window + sum(sizes):
            raise InputError(
                f"{path.name} has {len(sales.values)} days, too few for a window of {self.window} with {train} "
                f"training, {validation} validation and {test} test days. "
                "Lower data.train_contexts or data.test_contexts."
            )
        return self.windows(sales, self.window, sizes, calendar=False)
