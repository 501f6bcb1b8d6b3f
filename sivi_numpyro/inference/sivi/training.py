"""Train a guide in stages of doubling length, for as long as the bound is seen to rise."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide import algorithm
from sivi_numpyro.guide.algorithm import Plan, State
from sivi_numpyro.guide.options import Options
from sivi_numpyro.inference.progress import Progress
from sivi_numpyro.inference.route import NEARLY_EXACT, TRAINING_BUDGET, WEIGHING_BUDGET
from sivi_numpyro.inference.sivi import importance, steps
from sivi_numpyro.inference.sivi.estimators import Estimator
from sivi_numpyro.inference.sivi.importance import Weighted
from sivi_numpyro.inference.sivi.steps import BATCH_DRAWS, BLOCK_STEPS
from sivi_numpyro.target.density import to_device

# The steps that the budget allows are kept between these, unless `max_steps` is given.
_FEWEST_STEPS, _MOST_STEPS = 700, 12_700
# Stages double, so they end at 200, 600, 1,400 steps and so on.
_FIRST_STAGE = 200
# Where the rows are many, the warm start is off by little more than a small shift.
_FIRST_STAGE_WITH_EXPANSION = 100
# A bound that is flat this early may only be waiting for the network to find its features.
_PATIENCE = 1000
# The sd of the error in log weights from single chunks that a correction can bear.
_MOST_NOISE = 0.15


class Trainer:
    """A guide's weights under training, with the record of the steps so far.

    `effort` multiplies every budget.
    """

    def __init__(
        self,
        plan: Plan,
        options: Options,
        estimator: Estimator,
        whitening: Whitening,
        rng: np.random.Generator,
        progress: Progress,
        effort: float = 1.0,
    ):
        self.plan, self.options, self.estimator, self.whitening = plan, options, estimator, whitening
        self.rng, self.progress, self.effort = rng, progress, effort
        self.state = algorithm.init(plan.family.initial_weights(rng, whitening))
        self.offset = 0.0 if estimator.expansion is None else float(estimator.expansion.value)
        self.losses: list[float] = []
        self.skipped = 0
        self._assessment_seed = rng.integers(2**32)
        self._weigh_exactly = estimator.expansion is None
        self.weighs_well = True
        # While this is set the guide is a standard normal about it, and NumPy can do the network's work.
        self._gaussian_mean: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray:
        return self.state.weights

    @cached_property
    def _on_device(self) -> tuple[Estimator, Whitening]:
        """Moved once, since a dense whitening is large."""
        return to_device((self.estimator, self.whitening))

    @property
    def uses_network(self) -> bool:
        return self._gaussian_mean is None

    @property
    def exact(self) -> bool:
        return self.estimator.kind == "exact"

    def affordable_steps(self) -> int:
        """How many steps fit the budget of an automatic fit."""
        plan, measured = self.plan, self.estimator.measured(self.plan.particles)
        per_step = 3 * measured * self.estimator.work() + 40 * plan.mixing * plan.family.size
        return int(np.clip(self.effort * TRAINING_BUDGET / per_step, _FEWEST_STEPS, _MOST_STEPS))

    def weighing_work(self) -> float:
        """The cost of one of `weighted_draws`."""
        return self.estimator.target.work() if self._weigh_exactly else 3 * self.estimator.work()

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
            self.progress.note(f"step {len(self.losses):,}, loss {self.losses[-1]:.1f}")

    def use_start(self) -> None:
        """Let the guide be its Gaussian start, which spares compiling the network.

        A start by expansion lies at the likelihood's mode, so it is moved by the slope of its log weights.
        """
        self._gaussian_mean = np.zeros(self.plan.family.size, self.weights.dtype)
        if not self.exact:
            u, log_weights = importance.joined(self.weighted_draws(self.rng) for _ in range(3))
            rise = np.clip(log_weights - np.median(log_weights), -10, 10)
            self._gaussian_mean += np.linalg.lstsq(u - u.mean(0), rise)[0]
            weights = self.plan.family.initial_weights(self.rng, self.whitening, self._gaussian_mean)
            self.state = algorithm.init(weights)

    def use_network(self, state: State) -> None:
        self.state, self._gaussian_mean = state, None

    def pilot(self, like_last: bool = False) -> Weighted:
        """Draws that show how good the guide is, from the same noise at every call.

        Their weights come from single chunks for as long as that is accurate, or all rows cost too much.
        """
        rng, work = np.random.default_rng(self._assessment_seed), self.estimator.target.work()
        if self._weigh_exactly:
            return importance.joined(self.weighted_draws(rng) for _ in range(4 if work < 1e6 else 1))
        chunked = self.estimator.kind == "minibatch"
        pilot = importance.joined(self.weighted_draws(rng) for _ in range(1 if chunked else 3))
        if like_last:
            return pilot
        even = importance.efficiency(pilot.log_weights) > NEARLY_EXACT
        self.weighs_well = not chunked or (
            self.estimator.representative and (even or self._is_precise(pilot))
        )
        if (self.weighs_well and (chunked or even)) or BATCH_DRAWS * work > self.effort * WEIGHING_BUDGET:
            return pilot
        self._weigh_exactly = self.weighs_well = True
        return self.pilot()

    def _is_precise(self, pilot: Weighted) -> bool:
        """Whether other chunks give the same draws much the same weights."""
        again = self._weighed_by_steps(np.random.default_rng(self._assessment_seed), other_chunks=True)
        errors = np.clip(again.log_weights - pilot.log_weights, -10, 10)
        weights = importance.normalised(pilot.log_weights) + importance.normalised(again.log_weights)
        return bool(np.average(errors**2, weights=weights) < 2 * _MOST_NOISE**2)

    def _weighed_by_steps(self, rng: np.random.Generator, other_chunks: bool = False) -> Weighted:
        if self._gaussian_mean is None:
            # Steps of length zero measure the guide without compiling anything new.
            _, seen = self._block(rng, np.zeros(BLOCK_STEPS), np.full(BLOCK_STEPS, -1), int(other_chunks))
            u, log_weights = seen.draws, seen.log_weights
        else:
            u, log_q = self._gaussian_draws(rng, BLOCK_STEPS, self.plan.particles)
            log_p = np.asarray(steps.measure_block(self._on_device[0], u, self._chunks(rng, other_chunks)))
            u, log_weights = u[:, : log_p.shape[1]], log_p - log_q[:, : log_p.shape[1]]
        return Weighted(u.reshape(-1, u.shape[-1]), importance.cleaned(log_weights.ravel()) + self.offset)

    def _gaussian_draws(self, rng: np.random.Generator, *shape: int) -> tuple[np.ndarray, np.ndarray]:
        """Whitened draws (*shape, D) from the guide while it is Gaussian, and the latents' log-density."""
        z = self._normals(rng, (*shape, self.plan.family.size))
        log_q = -(z.astype(float) ** 2 + np.log(2 * np.pi)).sum(-1) / 2 - self.whitening.gaussian.log_det
        u = self._gaussian_mean + z
        return u, log_q - self.whitening.gaussian.growth(u)

    def weighted_draws(self, rng: np.random.Generator, enough: int = BATCH_DRAWS) -> Weighted:
        """A batch of draws, weighed in the same way as the last pilot. It may stop short at `enough`."""
        if not self._weigh_exactly:
            return self._weighed_by_steps(rng)
        if self._gaussian_mean is not None and self.exact:
            (u, log_q), target = self._gaussian_draws(rng, enough), self.estimator.target
            log_p = target.gradients(self.whitening.gaussian.transform(u))[0]
            return Weighted(u, importance.cleaned(log_p - log_q))
        # More mixing draws than in training cost little here, and take noise out of the weights.
        plan = Plan(self.plan.family, BATCH_DRAWS, max(1000, self.plan.mixing))
        noise = self._normals(rng, plan.noise_size)
        estimator, whitening = self._on_device
        u, log_weights = steps.weighted_draws(plan, estimator.target, whitening, self.weights, noise)
        return Weighted(np.asarray(u), importance.cleaned(log_weights))

    def draws(self, count: int) -> np.ndarray:
        """Whitened draws (count, D) from the guide as it is."""
        if self._gaussian_mean is not None:
            return self._gaussian_draws(self.rng, count)[0]
        plan, (_, whitening) = Plan(self.plan.family, BATCH_DRAWS, 0), self._on_device
        batches = range(-(-count // BATCH_DRAWS))
        parts = [
            steps.plain_draws(plan, whitening, self.weights, self._normals(self.rng, plan.noise_size))
            for _ in batches
        ]
        return np.concatenate(parts)[:count]

    def _block(
        self, rng: np.random.Generator, rates: np.ndarray, step_numbers: np.ndarray, shift: int = 0
    ) -> tuple[State, Any]:
        noise = self._normals(rng, (BLOCK_STEPS, self.plan.noise_size))
        inputs = steps.Inputs(
            self._chunks(rng, shift),
            noise,
            rates.astype(noise.dtype),
            self.options.mixing_at(step_numbers).astype(np.int32) if self.options.scheduled else None,
        )
        arguments = (self.plan, *self._on_device, self.state, inputs)
        return jax.device_get(steps.run_block(*arguments))

    def _chunks(self, rng: np.random.Generator, shift: int) -> np.ndarray:
        count = self.estimator.num_chunks
        return (rng.integers(count, size=BLOCK_STEPS, dtype=np.int32) + shift) % count

    def _normals(self, rng: np.random.Generator, shape: Any) -> np.ndarray:
        return rng.standard_normal(shape, dtype=self.weights.dtype)


def train_in_stages(
    trainer: Trainer, learning_rate: float, max_steps: int, tolerance: float
) -> tuple[Weighted, bool]:
    """Train until a stage gains under `tolerance` nats. Returns the last pilot, and whether that happened.

    Each stage lowers its learning rate to zero, and the bound is then measured on the same noise as before
    it. The comparison is paired, so its standard error is small and known, and noise cannot pass for a
    plateau. A stage that does harm is undone, and the next one takes smaller steps.
    """
    length = _FIRST_STAGE if trainer.exact else _FIRST_STAGE_WITH_EXPANSION
    best: Weighted | None = None
    while len(trainer.losses) < max_steps:
        full_length, before = len(trainer.losses) + length <= max_steps, trainer.state
        length = min(length, max_steps - len(trainer.losses))
        progress = (np.arange(length) + 0.5) / length
        trainer.train(learning_rate * np.minimum(1, 20 * progress) * (1 + np.cos(np.pi * progress)) / 2)
        pilot = trainer.pilot()
        if importance.efficiency(pilot.log_weights) > NEARLY_EXACT:
            return pilot, True
        after, trainer.state = trainer.state, before
        # A pilot of another size was weighed in another way, and cannot be paired with this one.
        if best is None or len(best.draws) != len(pilot.draws):
            best = trainer.pilot(like_last=True)
        gain, error = importance.paired_gain(pilot.log_weights, best.log_weights)
        if gain < -2 * error:
            learning_rate /= 2
        else:
            trainer.state, best = after, pilot
        flat = gain + 2 * error < tolerance * max(1, importance.gap(best.log_weights))
        if full_length and flat and len(trainer.losses) >= _PATIENCE:
            return best, True
        length *= 2
        if max_steps - len(trainer.losses) < length / 2:
            break
    return trainer.pilot() if best is None else best, False


def train_as_published(
    trainer: Trainer, learning_rate: float, max_steps: int, tolerance: float
) -> tuple[Weighted, bool]:
    """The paper's rule: constant steps until two successive losses differ by under `tolerance`.

    The losses are noisy, so this stops at a random time. It is checked once a block.
    """
    while len(trainer.losses) < max_steps:
        trainer.train(np.full(min(BLOCK_STEPS, max_steps - len(trainer.losses)), learning_rate))
        if np.any(abs(np.diff(trainer.losses[-BLOCK_STEPS - 1 :])) < tolerance):
            return trainer.pilot(), True
    return trainer.pilot(), False
