import models
import pytest
import torch
from on_device import DEVICE, same_on_both

import gdro_dist as gd
from gdro_dist.apps.navigation.problem import Navigation


@pytest.mark.parametrize("kind", ["sampler", "scenarios"])
def test_navigation_with_contexts_on_the_host(kind):
    futures, task = models.scenarios(1, 12, 24).float() / 9, torch.tensor([[1.0, 3.0, 5.8, 3.0]])

    def on(device):
        return futures.to(device) if kind == "scenarios" else lambda context, n: futures[0].to(device)

    same_on_both(
        Navigation(steps=10, arrive_by=8, detours=True),
        on,
        task,
        gd.GDRO(0.5, scale="spread", family=gd.Affine(), samples=12, budget=24),
        is_local=True,
    )


def test_a_replanning_robot():
    problem, method = Navigation(steps=8, arrive_by=8, replan=True, give_up=20, nearest=1), gd.W2(0.05, budget=8)
    futures = models.scenarios(1, 4, 24).float() / 9
    task = torch.cat([torch.tensor([[1.0, 3.0, 5.8, 3.0]]), torch.full((1, 16), 3.5)], 1)

    def moves(device):
        def decide(step):
            now = task if step.contexts is None else step.contexts
            found = gd.solve(step.problem, futures.to(device), now, method=method)
            assert found.status[0] != "stalled"  # free moves reach every output, also those that they leave alone
            return found

        return problem.play_out(task, futures[:, 0], decide).decision

    torch.testing.assert_close(moves(DEVICE).cpu(), moves("cpu"), atol=0.05, rtol=0)


def test_socialgan(shared_data):
    from gdro_dist.config.loading import load_config
    from gdro_dist.experiments.experiment import Experiment

    model = f"generator.checkpoint={shared_data / 'sgan/models/sgan-p-models/zara1_12_model.pt'}"
    files = [f"data.path={shared_data / 'eth_ucy/datasets'}", model, "data.test_contexts=1", "problem.steps=5"]
    experiment = Experiment.load(load_config("navigation", files))
    task = experiment.dataset.test.contexts[0][None]
    same_on_both(experiment.job.problem, experiment.model.to, task, gd.GDRO(0.1, samples=4, budget=8))
