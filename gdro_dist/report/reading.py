"""The files of a run directory, as the report needs them."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from gdro_dist.core.masking import masked
from gdro_dist.kinds import registry
from gdro_dist.runs.store import Store

_LABELS = ["method", "slice", "status"]


def text(store: Store, name: str) -> str:
    return (store.read(name) or b"").decode("utf-8-sig")


def config_text(store: Store, name: str) -> str:
    """A stored config, without the secrets that formats before 5 left in it. It is empty if there is none."""
    try:
        values = yaml.safe_load(text(store, name))
    except yaml.YAMLError:
        return ""
    return yaml.safe_dump(masked(values), sort_keys=False, allow_unicode=True) if values else ""


def csv(store: Store, name: str, text_columns: Iterable[str]) -> pd.DataFrame:
    """Text stays as the user wrote it, without the apostrophe that kept a spreadsheet from running it."""

    def as_written(cell: str) -> str:
        return cell[1:] if cell[:1] == "'" and cell[1:].lstrip()[:1] in "=+-@" else cell

    texts = list(text_columns)
    frame = pd.read_csv(store.open(name), dtype=dict.fromkeys(texts, str), keep_default_na=False, na_values=[""])
    return frame.assign(**{name: frame[name].fillna("").map(as_written) for name in texts if name in frame})


def results(store: Store, columns: Iterable[str], compact: bool = False) -> pd.DataFrame:
    """Those of these columns that there are. A `compact` frame has single precision, for a run of millions of rows."""
    file = pq.ParquetFile(store.open("results.parquet"), read_dictionary=_LABELS)
    read = {}
    for name in [name for name in dict.fromkeys(columns) if name in file.schema_arrow.names]:
        values = file.read([name], use_threads=False)[name]
        is_narrowed = compact and values.type == pa.float64()
        read[name] = (values.cast(pa.float32(), safe=False) if is_narrowed else values).to_pandas()
    pa.default_memory_pool().release_unused()
    return pd.DataFrame(read, copy=False)


def notes_of(manifest: dict[str, Any]) -> dict[str, Any]:
    """What the run recorded of its data and problem. Format 1 recorded nothing, so there it is inferred."""
    if "notes" in manifest:
        return manifest["notes"]
    data, problem = (manifest["config"][name] for name in ("data", "problem"))
    settings = registry.find("data", data["kind"])
    return {
        "block_name": settings.block_name,
        "has_outcomes": "outcomes" not in settings.model_fields or "outcomes" in manifest.get("inputs", {}),
        "hidden_columns": registry.find("problem", problem["kind"]).problem_type.hidden_columns,
    }


def milliseconds(store: Store) -> dict[str, float]:
    """Each method's processor time a context, where the run recorded it."""
    return (store.manifest() or {}).get("milliseconds", {})
