import torch

from gdro_dist.core.datasets import Split


def test_scenes_are_chunked_by_size_so_that_nothing_is_padded():
    people = [2, 5, 2, 2, 5, 2, 3]
    split = Split(range(7), [torch.zeros(4 + 16 * n) for n in people], [torch.zeros(24 * n) for n in people])
    chunks = [split.chunk(rows) for rows in split.plan(16)]
    assert [chunk.ids for chunk in chunks] == [[0, 2, 3, 5], [1, 4], [6]]
    assert [chunk.outcomes.shape[1] for chunk in chunks] == [48, 120, 72]
