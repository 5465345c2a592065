"""The names that a run writes. Nothing else in its directory is ever deleted, or its upload aborted."""

import re

_SHARD = r"\d{7,}(-[0-9a-f]{16}|\.incomplete)?\.parquet"
_PASS = r"((recommended/)?shards|anchors/[0-9a-f]{16}|validation/\w+|validation/search/[0-9a-f]{16}/\d+)"
_NAMES = (
    r"(config|calibrated|recommended)\.yaml",
    r"(manifest|status|pictures|recommendation|importance|outline|retuned|validation/scores|validation/shared)\.json",
    r"(generator|policy|fingerprint|open_contexts)\.safetensors",
    r"(curve|trials|drift)\.parquet",
    r"(recommended/)?(results\.parquet|scenarios\.parquet|summary\.csv)",
    r"cells\.csv|study\.db|report\.html|(tables|figures)\.tex|\.lease|\.clock-[0-9a-f]{32}",
    r"figures/\d{2,}-[a-z0-9-]+\.(pdf|csv)",
    r"tune/(checks|shared|search-[0-9a-f]{8})/.+",
    rf"{_PASS}/({_SHARD}|failures\.txt)",
)
_OWN = re.compile(rf"(cells/\d+/)?({'|'.join(_NAMES)})")
_UNFINISHED = re.compile(r"(.*/)?\.([^/]+)\.[0-9a-f]{8}\.partial")


def is_own(name: str) -> bool:
    """Of a path within the run directory."""
    return bool(_OWN.fullmatch(name))


def is_left_over(name: str) -> bool:
    """Whether it is what a killed driver was writing to one of those."""
    parts = _UNFINISHED.fullmatch(name)
    return parts is not None and is_own((parts[1] or "") + parts[2])
