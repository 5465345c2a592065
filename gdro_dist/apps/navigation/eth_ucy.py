"""ETH/UCY pedestrian tracks, in the layout that SocialGAN uses: <split>/<train|val|test>/*.txt."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gdro_dist.core.errors import InputError, notice, suggestion
from gdro_dist.tables.text import checked_file, read_text

WINDOW = 20
WHERE_TO_GET = (
    "The ETH/UCY splits come from github.com/agrimgupta92/sgan (scripts/download_data.sh); "
    "set data.path to the folder that holds eth, hotel, univ, zara1 and zara2."
)
_MAX_BYTES = 50 << 20
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")


def split_files(root: str | Path, split: str, part: str) -> list[Path]:
    root = Path(root).expanduser()
    splits = [folder.parent.name for folder in root.glob("*/test")]
    if not splits:
        raise InputError(f"There are no pedestrian splits in {root}. {WHERE_TO_GET}")
    if split not in splits:
        raise InputError(f"There is no split '{split}' in {root}. {suggestion(split, splits)}")
    files = sorted(path for path in (root / split / part).glob("*.[tT][xX][tT]") if not path.name.startswith("."))
    if not files:
        raise InputError(f"There are no .txt files in {root / split / part}. {WHERE_TO_GET}")
    return files


def _rows(path: Path) -> np.ndarray:
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(checked_file(path, _MAX_BYTES)).split("\n"), 1):
        cells = line.replace(",", ".").replace('"', "").split()
        is_heading = not rows and not any(cell[-1].isdigit() for cell in cells)
        if not cells or is_heading or (cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])):
            continue
        try:
            rows.append([float(cell) for cell in cells])
            if len(cells) != 4 or not math.isfinite(sum(rows[-1])):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}, line {number}: expected four numbers (frame, pedestrian, x, y) between tabs or "
                f"spaces, got {line[:60]!r}."
            ) from None
    if not rows:
        raise InputError(f"{path} holds no tracks. {WHERE_TO_GET}")
    return np.array(rows)


def read_windows(path: Path, without: Iterable[Path] = ()) -> list[np.ndarray]:
    """Each run of 20 recorded frames with at least two people present throughout, as tracks [N, 20, 2].

    A run is left out if it has a frame that one of the files `without` has too, going by the positions in it.
    """
    rows = _rows(path)
    frames, frame_of = np.unique(rows[:, 0], return_inverse=True)
    people, person_of = np.unique(rows[:, 1], return_inverse=True)
    members: dict[int, list[np.ndarray]] = {}
    holed = []
    by_person = np.split(np.lexsort((frame_of, person_of)), np.bincount(person_of).cumsum()[:-1])
    for person, sightings in enumerate(by_person):
        steps = np.diff(frame_of[sightings])
        if (steps == 0).any():
            frame = frames[frame_of[sightings][steps.argmin()]]
            raise InputError(f"{path}: pedestrian {people[person]:g} appears twice in frame {frame:g}. Keep one row.")
        if (steps > 1).any():
            holed.append(f"{people[person]:g}")
        track = rows[sightings, 2:].round(4).astype(np.float32)
        for first in range(len(sightings) - WINDOW + 1):
            if (steps[first : first + WINDOW - 1] == 1).all():
                members.setdefault(frame_of[sightings[first]], []).append(track[first : first + WINDOW])
    if holed:
        notice(f"{path.name}: tracks with a hole were dropped from the windows that span it: {', '.join(holed[:10])}.")
    seen = {tuple(row) for other in without for row in _rows(other)[:, [0, 2, 3]].round(2).tolist()}
    is_seen = [tuple(row) in seen for row in rows[:, [0, 2, 3]].round(2).tolist()]
    used = np.bincount(frame_of, is_seen) > np.bincount(frame_of) / 2
    kept = (tracks for first, tracks in sorted(members.items()) if not used[first : first + WINDOW].any())
    return [np.stack(tracks) for tracks in kept if len(tracks) > 1]
