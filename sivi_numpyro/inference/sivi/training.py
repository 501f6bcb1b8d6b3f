"""Train a guide in stages of doubling length, for as long as the bound is seen to rise."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide import algorithm
from sivi_numpyro.guide.algorithm import Plan, State
from sivi_numpyro.guide.options import Options
from sivi_numpyro.inference.sivi import importance, steps
from sivi_numpyro.inference.sivi.estimators import Estimator
from sivi_numpyro.inference.sivi.steps import BATCH_DRAWS, BLOCK_STEPS
from sivi_numpyro.target.density import to_device

# Array elements that training may compute unless `max_steps` is given: some ten seconds on two CPU cores.
_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 3e10, 700, 12_700
_FIRST_STAGE = 200
# Where the rows are many, the warm start is off by little more than a small shift.
_FIRST_STAGE_WITH_EXPANSION = 100
# A bound that is flat this early may only be waiting for the network to find its features.
_PATIENCE = 1000
# With weights this even, under 0.05 nats are left to gain.
_NEARLY_EXACT = 0.9


class Trainer:
    """A guide's weights under training, with the record of the steps so far.

    `advance` hears of each block of steps: how many, and the last loss.
    """

    def __init__(
        self,
        plan: Plan,
        options: Options,
        estimator: Estimator,
        whitening: Whitening,
        rng: np.random.Generator,
        advance: Callable[[int, float], None],
    ):
        self.plan, self.options, self.estimator, self.whitening = plan, options, estimator, whitening
        self.rng, self.advance = rng, advance
        # Moved once, since a dense whitening is large.
        self._on_device = to_device((estimator, whitening))
        self.state = algorithm.init(plan.family.initial_weights(rng, whitening))
        self.offset = 0.0 if estimator.expansion is None else float(estimator.expansion.value)
        self.losses: list[float] = []
        self.skipped = 0
        self._assessment_seed = rng.integers(2**32)
        self._weigh_exactly = estimator.expansion is None

    @property
    def weights(self) -> np.ndarray:
        return self.state.weights

    @property
    def exact(self) -> bool:
        return self.estimator.kind == "exact"

    def affordable_steps(self) -> int:
        """How many steps fit the budget of an automatic fit."""
        target, plan = self.estimator.target, self.plan
        work = target.work()
        if self.estimator.kind == "minibatch" and target.rows is not None:
            work = 2 * target.rows.log_probs.work() + min(target.size, 3000) ** 2 / 4
        per_step = 3 * self.estimator.measured(plan.particles) * work + 40 * plan.mixing * target.size
        return int(np.clip(_BUDGET / per_step, _FEWEST_STEPS, _MOST_STEPS))

    def train(self, learning_rates: np.ndarray) -> None:
        """One step for each learning rate."""
        for begin in range(0, len(learning_rates), BLOCK_STEPS):
            rates = learning_rates[begin : begin + BLOCK_STEPS]
            step_numbers = len(self.losses) + np.arange(BLOCK_STEPS)
            self.state, outputs = self._block(
                self.rng, np.pad(rates, (0, BLOCK_STEPS - len(rates))), step_numbers
            )
            skipped = outputs.skipped[: len(rates)]
            self.losses.extend(
                np.where(skipped, np.nan, -outputs.bound[: len(rates)].astype(float) - self.offset)
            )
            self.skipped += int(skipped.sum())
            self.advance(len(rates), self.losses[-1])

    def log_weights(self) -> np.ndarray:
        """Log importance weights of the marginal guide, from the same noise at every call."""
        if not self._weigh_exactly:
            estimated = self._estimated_log_weights()
            affordable = BATCH_DRAWS * self.estimator.target.work() < 2 * _BUDGET
            if importance.efficiency(estimated) > _NEARLY_EXACT or not affordable:
                return estimated
            # A few outlying rows can make a good guide's estimated weights look bad.
            self._weigh_exactly = True
        return self._exact_log_weights()

    def _estimated_log_weights(self) -> np.ndarray:
        rng = np.random.default_rng(self._assessment_seed)
        # Steps of length zero measure the guide without compiling anything new.
        blocks = 3 if self.estimator.kind == "few_draws" else 1
        outputs = [
            self._block(rng, np.zeros(BLOCK_STEPS), np.full(BLOCK_STEPS, -1))[1] for _ in range(blocks)
        ]
        return (
            importance.cleaned(np.concatenate([output.log_weights.ravel() for output in outputs]))
            + self.offset
        )

    def _exact_log_weights(self) -> np.ndarray:
        """4,096 of them, or 1,024 where the density is costly."""
        rng = np.random.default_rng(self._assessment_seed)
        batches = 4 if self.estimator.target.work() < 1e6 else 1
        return np.concatenate([self.weighted_draws(rng)[1] for _ in range(batches)])

    def weighted_draws(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A batch of whitened draws with their exact log weights."""
        # More mixing draws than in training cost little here, and take noise out of the weights.
        plan = Plan(self.plan.family, BATCH_DRAWS, max(1000, self.plan.mixing))
        noise = self._normals(rng, plan.noise_size)
        estimator, whitening = self._on_device
        u, log_weights = steps.weighted_draws(plan, estimator.target, whitening, self.weights, noise)
        return np.asarray(u), importance.cleaned(log_weights)

    def draws(self, count: int) -> np.ndarray:
        """Whitened draws (count, D) from the guide as it is."""
        plan, (_, whitening) = Plan(self.plan.family, BATCH_DRAWS, 0), self._on_device
        batches = range(-(-count // BATCH_DRAWS))
        parts = [
            steps.plain_draws(plan, whitening, self.weights, self._normals(self.rng, plan.noise_size))
            for _ in batches
        ]
        return np.concatenate(parts)[:count]

    def _block(
        self, rng: np.random.Generator, rates: np.ndarray, step_numbers: np.ndarray
    ) -> tuple[State, Any]:
        noise = self._normals(rng, (BLOCK_STEPS, self.plan.noise_size))
        inputs = steps.Inputs(
            rng.integers(self.estimator.num_chunks, size=BLOCK_STEPS, dtype=np.int32),
            noise,
            rates.astype(noise.dtype),
            self.options.mixing_at(step_numbers).astype(np.int32) if self.options.scheduled else None,
        )
        arguments = (self.plan, *self._on_device, self.state, inputs)
        return jax.device_get(steps.run_block(*arguments))

    def _normals(self, rng: np.random.Generator, shape: Any) -> np.ndarray:
        return rng.standard_normal(shape, dtype=self.weights.dtype)


def train_in_stages(
    trainer: Trainer, learning_rate: float, max_steps: int, tolerance: float
) -> tuple[np.ndarray, bool]:
    """Train until a stage gains under `tolerance` nats. Returns log weights, and whether that happened.

    Each stage lowers its learning rate to zero, and the bound is then measured on the same noise as before
    it. The comparison is paired, so its standard error is small and known, and noise cannot pass for a
    plateau. A stage that does harm is undone, and the next one takes smaller steps.
    """
    length = _FIRST_STAGE if trainer.exact else _FIRST_STAGE_WITH_EXPANSION
    best = None
    while len(trainer.losses) < max_steps:
        full_length, before = len(trainer.losses) + length <= max_steps, trainer.state
        length = min(length, max_steps - len(trainer.losses))
        progress = (np.arange(length) + 0.5) / length
        trainer.train(learning_rate * np.minimum(1, 20 * progress) * (1 + np.cos(np.pi * progress)) / 2)
        log_weights = trainer.log_weights()
        if importance.efficiency(log_weights) > _NEARLY_EXACT:
            return log_weights, True
        after, trainer.state = trainer.state, before
        best = trainer.log_weights() if best is None else best
        gain, error = importance.paired_gain(log_weights, best)
        if gain < -2 * error:
            learning_rate /= 2
        else:
            trainer.state, best = after, log_weights
        flat = gain + 2 * error < tolerance * max(1, importance.gap(best))
        if full_length and flat and len(trainer.losses) >= _PATIENCE:
            return best, True
        length *= 2
        if max_steps - len(trainer.losses) < length / 2:
            break
    return trainer.log_weights() if best is None else best, False


def train_as_published(
    trainer: Trainer, learning_rate: float, max_steps: int, tolerance: float
) -> tuple[np.ndarray, bool]:
    """The paper's rule: constant steps until two successive losses differ by under `tolerance`.

    The losses are noisy, so this stops at a random time. It is checked once a block.
    """
    while len(trainer.losses) < max_steps:
        trainer.train(np.full(min(BLOCK_STEPS, max_steps - len(trainer.losses)), learning_rate))
        if np.any(abs(np.diff(trainer.losses[-BLOCK_STEPS - 1 :])) < tolerance):
            return trainer.log_weights(), True
    return trainer.log_weights(), False
