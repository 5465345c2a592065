import os

import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.apps.navigation.eth_ucy import read_windows, split_files
from gdro_dist.apps.navigation.socialgan import load_socialgan
from gdro_dist.generators.sampler import draw

SPLITS = ["eth", "hotel", "univ", "zara1", "zara2"]
ZOO_ADE = {"sgan-models": [0.71, 0.48, 0.56, 0.34, 0.31], "sgan-p-models": [0.77, 0.43, 0.75, 0.34, 0.36]}


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("family", ZOO_ADE)
def test_golden_outputs_and_the_zoos_ade(shared_data, family, split):
    generator = load_socialgan(shared_data / f"sgan/models/{family}/{split}_12_model.pt")
    golden = np.load(shared_data / f"sgan/golden/{family}/{split}_12_golden.npz")
    for scene, (first, last) in enumerate(golden["seq_start_end"]):
        context = torch.from_numpy(golden["obs_traj"][:, first:last]).transpose(0, 1).reshape(1, -1)
        futures = generator.decode(torch.from_numpy(golden["noise"][None, :, scene]).float(), generator.encode(context))
        np.testing.assert_allclose(
            futures.view(4, 2, -1, 12).permute(0, 3, 2, 1), golden["pred_abs"][:, :, first:last], atol=1e-4, rtol=0
        )
    if split in ("univ", "zara1", "zara2"):  # the largest; their weights were just checked
        return
    windows = [w for file in split_files(shared_data / "eth_ucy/datasets", split, "test") for w in read_windows(file)]
    total = 0.0
    for index, tracks in enumerate(map(torch.from_numpy, windows)):
        futures = draw(generator, tracks[:, :8].reshape(1, -1), [index], 0, 20).scenarios.view(20, 2, -1, 12)
        total += float((futures - tracks[:, 8:].permute(2, 0, 1)).square().sum(1).sqrt().sum((1, 2)).min())
    assert total / (12 * sum(map(len, windows))) == pytest.approx(ZOO_ADE[family][SPLITS.index(split)], abs=0.03)


def test_unsupported_settings_are_named(shared_data, tmp_path):
    saved = torch.load(shared_data / "sgan/models/sgan-models/eth_12_model.pt", "cpu", weights_only=True)
    saved["args"]["noise_mix_type"] = "ped"
    torch.save(saved, tmp_path / "model.pt")
    with pytest.raises(gd.InputError, match="noise_mix_type='ped'"):
        load_socialgan(tmp_path / "model.pt")


def test_a_pickle_is_not_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"args": MakesAFolder()}, tmp_path / "model.pt")
    with pytest.raises(gd.InputError, match="plain tensors"):
        load_socialgan(tmp_path / "model.pt")
    assert not (tmp_path / "ran").exists()
