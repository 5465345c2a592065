"""A flow-matching model of your own. Its sampler is a module from noise to outcomes, like any other."""

import torch
from torch import nn

import gdro_dist as gd


class Flow(nn.Module):
    def __init__(self):
        super().__init__()
        self.field = nn.Sequential(nn.Linear(4, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2))

    def velocity(self, point, time, context):
        return self.field(torch.cat([point, time.expand(len(point), 1), context.expand(len(point), 1)], 1))

    def forward(self, latent, context):
        point = latent
        for time in torch.arange(6) / 6:
            point = point + self.velocity(point, time, context) / 6
        return 30 + 5 * point


torch.manual_seed(0)
flow = Flow()
optimizer = torch.optim.Adam(flow.parameters(), 1e-2)
for _ in range(300):
    context, time, noise = torch.rand(256, 1), torch.rand(256, 1), torch.randn(256, 2)
    data = 2 * context + torch.randn(256, 1) + 0.5 * torch.randn(256, 2)
    loss = (flow.velocity(torch.lerp(noise, data, time), time, context) - (data - noise)).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

nominal = gd.TorchGenerator(flow, latent_dim=2)
method = gd.GDRO(radius=2.0, family=gd.Weights(layers=["field.4"]))
solution = gd.solve(gd.Newsvendor(9.0, 1.0), nominal, torch.tensor([[0.1], [0.9]]), method=method)

print("orders", solution.decision, "divergence on fresh draws", solution.certificate.fresh_divergence)
assert (solution.decision[1] > solution.decision[0]).all() and (solution.divergence <= 2.0).all()
