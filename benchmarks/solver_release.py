"""Times `solve` under whichever release is on the path, for benchmarks/solver.py. It uses only 0.1.0's names."""

import pickle
import sys
import time
from pathlib import Path

import torch

import gdro_dist as gd

if __name__ == "__main__":
    torch.set_num_threads(1)
    file = Path(sys.argv[1])
    module, encoder, latent_dim, contexts, costs, radius, epsilon = pickle.loads(file.read_bytes())
    given = gd.Newsvendor(*costs), gd.TorchGenerator(module, latent_dim, encoder=encoder)
    method = gd.GDRO(radius, epsilon=epsilon)
    gd.solve(*given, contexts[:16], method=method)
    started = time.process_time()
    solution = gd.solve(*given, contexts, method=method)
    seconds = time.process_time() - started
    found = solution.decision, solution.scenarios, solution.nominal_scenarios, solution.certificate.divergence_upper
    file.with_suffix(".solved").write_bytes(pickle.dumps((seconds, float(solution.steps.float().mean()), *found)))
