"""Policies: fitted prices whose driver gives a control. Their simulation and refitting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.engines.bsde.regression import regress
from backtest.engines.general.driver_optimiser import Choice, DriverOptimiser
from backtest.engines.general.fitted_price import Claim, FittedPrice, Shape
from backtest.engines.general.system import Move, Noise, System
from backtest.models.moment_kernels import loadings

_FIRST_ROUNDS, _ROUNDS = 12, 2  # of the optimiser; later steps start near their optimum


@dataclass(frozen=True)
class ControlProblem:
    system: System
    claim: Claim
    forward: Floats  # of each asset
    variance: Floats
    maturity: float


class PathStep(NamedTuple):
    price: Floats
    variance: Floats
    fitted: FittedPrice | None
    choice: Choice
    noise: Noise
    move: Move


@dataclass(frozen=True)
class Policy:
    problem: ControlProblem
    side: float = 0.0  # 0 keeps to the estimates
    shapes: tuple[Shape, ...] = ()  # at even times from today
    speeds: Floats | None = None  # of each variance's mean reversion

    def walk(self, paths: int, steps: int, seed: np.random.SeedSequence) -> Iterator[PathStep]:
        problem, system, random = self.problem, self.problem.system, np.random.default_rng(seed)
        price, variance = (np.outer(x, np.ones(paths)) for x in (problem.forward, problem.variance))
        choice, fitted = Choice(system.centre(paths), np.zeros(paths)), None
        for k in range(steps):
            if self.shapes:
                shape = self._shape(k / steps)
                fitted = FittedPrice(problem.claim, system.correlation, shape, price, variance)
                if self.side:
                    rounds = _ROUNDS if k else _FIRST_ROUNDS
                    choice = DriverOptimiser(system, fitted).best(self.side, choice.control, rounds)
            noise = system.noise(random, paths)
            move = system.move(price, variance, choice.control, problem.maturity / steps, noise)
            yield PathStep(price, variance, fitted, choice, noise, move)
            price, variance = move.price, move.variance

    def values(self, paths: int, steps: int, seed: np.random.SeedSequence) -> Floats:
        """Each path's payoff less its hedge, before the discount at today's rate."""
        h, claim = self.problem.maturity / steps, self.problem.claim
        total, discount, late = np.zeros(paths), np.ones(paths), _late_weights(self.speeds, h)
        for k, step in enumerate(self.walk(paths, steps, seed)):
            assert step.fitted, "only a fitted policy is valued"
            total -= discount * step.fitted.martingale(step.move, step.noise, h, late)
            # Holding the control over a step causes a first-order bias, which is corrected here.
            # Not so where the control flips with the sign of a fitted vega: noise would count as
            # gain.
            if k and claim.legs.convexity:
                total += discount * h / 2 * step.choice.gain
            discount *= np.exp(-h * step.move.rate)
        return total + discount * claim.payoff(step.move.price)

    def refitted(self, paths: int, steps: int, seed: np.random.SeedSequence) -> "Policy":
        """Simulate under this policy, and regress the hedged payoff backward for a new one."""
        problem, system, claim = self.problem, self.problem.system, self.problem.claim
        walked = [step._replace(fitted=None) for step in self.walk(paths, steps, seed)]
        h, target = problem.maturity / steps, claim.payoff(walked[-1].move.price)
        none = np.zeros((len(system.assets), 1))
        shape = Shape(none, none, none, 0, 0, np.zeros(claim.basis_size))
        shapes, all_speeds = [], []
        for step in reversed(walked):
            speeds = _speeds(system, step)
            all_speeds.append(speeds)
            shape = _earlier(shape, problem, step, speeds, h)
            functions = np.zeros((claim.basis_size, paths))
            fitted = FittedPrice(
                claim, system.correlation, shape, step.price, step.variance, functions
            )
            target *= np.exp(-h * step.move.rate)
            target -= fitted.martingale(step.move, step.noise, h, _late_weights(speeds, h))
            functions *= fitted.reduced.unit
            unexplained = target - fitted.value + shape.fit @ functions
            shape = shape._replace(fit=regress(functions, unexplained, shape.fit))
            shapes.append(shape)
        return replace(self, shapes=tuple(shapes[::-1]), speeds=np.mean(all_speeds, axis=0))

    def _shape(self, elapsed: float) -> Shape:
        """The shape after the fraction `elapsed` of the life, interpolated. At maturity it is 0."""
        k, share = divmod(elapsed * len(self.shapes), 1)
        before, *later = self.shapes[int(k) :]
        after: Sequence[Any] = later[0] if later else [0] * len(before)
        return Shape._make(a + share * (b - a) for a, b in zip(before, after, strict=True))


def _speeds(system: System, step: PathStep) -> Floats:
    """Each variance's speed of mean reversion: minus its drift's mean slope, at a fixed control."""
    speeds = np.empty(len(system.assets))
    for i, asset in enumerate(system.assets):
        bump = 0.01 * step.variance[i].mean() + 1e-8
        held = system.parameters(asset, step.choice.control)
        raised = asset.model.drift(step.variance[i] + bump, held)
        speeds[i] = np.mean(step.move.drift[i] - raised) / bump
    return speeds.clip(min=0)


def _late_weights(speeds: Floats | None, h: float) -> Floats:
    """The weight of a step's end in the two-point quadrature that is exact for 1, exp(-speed t)."""
    assert speeds is not None
    b, big_b = np.transpose([loadings(speed, h) for speed in speeds])
    return (big_b / b)[:, None]


def _earlier(
    shape: Shape, problem: ControlProblem, step: PathStep, speeds: Floats, h: float
) -> Shape:
    """The shape one step earlier, with each variance's drift approximated as linear."""
    inflow = (step.move.drift.mean(axis=1) + speeds * step.variance.mean(axis=1)).clip(min=0)
    b, big_b = np.transpose([loadings(speed, h) for speed in speeds])[..., None]
    a = shape.a + inflow[:, None] * (big_b + b * shape.b)
    b = b + shape.b * np.exp(-h * speeds[:, None])

    jumps, one_jump = shape.jumps.copy(), np.zeros_like(shape.jumps)
    for i, (intensity, mean, sd, _) in step.move.jumps.items():
        one_jump[i] = np.mean(mean**2 + sd**2)
        jumps[i] += h * intensity.mean() * one_jump[i]
    w = a + b * step.variance + 1e-12
    reduced = problem.claim.underlying.reduced(step.price, w, jumps, problem.system.correlation)
    usual = float(reduced.variance.mean()) + 1e-12
    wide = 2 * usual + float((reduced.share**2 * one_jump).max(axis=0).mean())
    return Shape(a, b, jumps, usual, wide, shape.fit)
