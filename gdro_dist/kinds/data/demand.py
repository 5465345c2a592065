"""Any sales history, as windows with their calendar."""

from pydantic import PositiveInt

from gdro_dist.data.splits import Dataset
from gdro_dist.data.windows import fitted_sizes
from gdro_dist.kinds.base import DataRequest
from gdro_dist.kinds.sales import SalesData


class DemandData(SalesData):
    kind: str = "demand"
    window: PositiveInt = 28
    validation_contexts: PositiveInt | None = None
    test_contexts: PositiveInt | None = None

    def build(self, request: DataRequest) -> Dataset:
        sales = self.sales(self.file(self.path))
        sizes = fitted_sizes(len(sales.values), self.window, self.validation_contexts, self.test_contexts)
        return self.windows(sales, sizes[0], sizes[1:], calendar=True)
