import numpy as np
import pytest

import gdro_dist as gd
from gdro_dist.apps.navigation.eth_ucy import read_windows, split_files
from gdro_dist.config.loading import load_config
from gdro_dist.experiments.experiment import Experiment

COUNTS = {
    "eth": [(2785, 29809), (660, 5349), (70, 181)],
    "hotel": [(2594, 29152), (621, 5136), (301, 1053)],
    "univ": [(2076, 9231), (530, 2708), (947, 24334)],
    "zara1": [(2322, 28010), (605, 5118), (602, 2253)],
    "zara2": [(2112, 25507), (501, 4173), (921, 5833)],
}
ROWS = [(10 * frame, person, frame / 2, person) for frame in range(21) for person in (1, 2, 3)]


@pytest.mark.parametrize("split", COUNTS)
def test_window_counts(shared_data, split):
    for part, expected in zip(("train", "val", "test"), COUNTS[split]):
        windows = [w for file in split_files(shared_data / "eth_ucy/datasets", split, part) for w in read_windows(file)]
        assert (len(windows), sum(map(len, windows))) == expected


@pytest.mark.parametrize(("gap", "encoding"), [("\t", "utf-8"), ("  ", "utf-16")])
def test_tabs_or_spaces_and_a_track_with_a_hole(tmp_path, gap, encoding):
    lines = [gap.join(map(str, row)) for row in ROWS if row[:2] != (50, 2)]
    (tmp_path / "scene.txt").write_text("\r\n".join(lines), encoding)
    with pytest.warns(gd.Notice, match="hole.*: 2"):
        windows = read_windows(tmp_path / "scene.txt")
    assert [window.shape for window in windows] == [(2, 20, 2)] * 2
    np.testing.assert_array_equal(windows[1][:, 0], [[0.5, 1], [0.5, 3]])


@pytest.mark.parametrize("row", ["10 1 2", "#DIV/0! 1 2 3"])
def test_bad_files_say_where(tmp_path, row):
    (tmp_path / "scene.txt").write_text(f"0 1 2 3\n# a comment\n{row}\n")
    with pytest.raises(gd.InputError, match="line 3"):
        read_windows(tmp_path / "scene.txt")
    with pytest.raises(gd.InputError, match="github.com/agrimgupta92/sgan"):
        split_files(tmp_path, "eth", "test")


def test_frames_that_chose_a_setting_are_left_out(tmp_path):
    rows = [(10 * frame, person, frame / 2, person) for frame in range(50) for person in (1, 2)]
    (tmp_path / "test.txt").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    (tmp_path / "val.txt").write_text("\n".join(f"{f} {p + 9} {x} {y}" for f, p, x, y in rows[2 * 30 :]))
    kept = read_windows(tmp_path / "test.txt", [tmp_path / "val.txt"])
    assert len(kept) == 11 and max(window[..., 0].max() for window in kept) == 29 / 2


def test_a_split_with_few_scenes_still_gives_its_tasks(shared_data):
    files = [f"data.path={shared_data / 'eth_ucy/datasets'}", "data.split=eth"]
    model = f"generator.checkpoint={shared_data / 'sgan/models/sgan-models/eth_12_model.pt'}"
    with pytest.warns(gd.Notice, match="used again"):
        tasks = Experiment.load(load_config("navigation", [*files, model])).dataset.test
    assert len({tuple(context[:4].tolist()) for context in tasks.contexts}) == 200
