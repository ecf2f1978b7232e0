"""`minibatch` beside Adam at its best rate, on the quick tasks of the benchmark."""

import numpy as np
import pytest
from peers.trainer import Trainer, best_rate
from problems import models, scripts

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.slow]


def over_adam(task, seeds, summary):
    steps, size = task.steps[-1] if len(task.steps) == 1 else task.steps[0], task.batches[0]
    adam, ours = (Trainer(task, method, size) for method in ("Adam", "minibatch"))

    def loss(trainer, rate):
        return summary([trainer.losses(rate, steps, seed)[steps] for seed in range(seeds)])

    return loss(ours, 1.0) / best_rate(lambda rate: loss(adam, rate), task.rate)[1]


@pytest.mark.parametrize("make", [models.classifier, models.autoencoder])
def test_it_beats_adam(make):
    assert over_adam(make(None), seeds=2, summary=np.mean) < 1


@pytest.mark.parametrize(
    "make",
    [
        scripts.mixed_precision,
        scripts.bfloat16_parameters,
        scripts.gpu_products,
        scripts.tpu_products,
        scripts.constant_value,
        scripts.straight_through,
        scripts.skip_gram,
        scripts.single_examples,
    ],
)
def test_its_worst_of_ten_seeds_is_near_adams(make):
    assert over_adam(make(None), seeds=10, summary=np.max) < 1.25
