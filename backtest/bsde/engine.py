"""Both bounds of a payoff, with standard errors, from one set of forward paths."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from backtest.arrays import Floats
from backtest.bsde.backward import Policy, fit_policy
from backtest.bsde.basis import Basis
from backtest.bsde.controlled import premiums
from backtest.bsde.forward import Paths, simulate
from backtest.bsde.table import GreekTable
from backtest.formula.heston import value_legs
from backtest.models.bound import Bound
from backtest.models.heston import Parameters
from backtest.models.kernels import best_shift, loadings
from backtest.models.legs import Legs
from backtest.models.state import State
from backtest.models.uncertainty import SIDES, Ellipsoid

DEFAULT_PATHS = 2048
DEFAULT_STEPS = 40
K = dict(kh=0.25, sh=0.5, lam=1.0, low=1.0, fl=0.02, minsteps=40, batches=1)


def tolerance(width, spot):
    return np.maximum(1e-2 * width, 2e-5 * spot)


def anchor(side, model, e, state):
    b, big_b = loadings(model.kappa, state.maturity)
    kappa, beta = model.kappa, model.beta
    for _ in range(3):
        b, big_b = loadings(kappa, state.maturity)
        level = (b * state.variance + big_b * beta) / state.maturity
        _, dk, db = best_shift(0.0, -side * level, side, e)
        lam = K["lam"] if side > 0 else K["low"]
        kappa, beta = model.kappa + lam * dk, model.beta + lam * db
    beta = max(beta, min(model.beta + e.beta, K["fl"] * model.sigma**2))
    return model._replace(kappa=max(kappa, 0.0), beta=beta)


def bounds(model, ellipsoid, legs, state, seed=0, paths=DEFAULT_PATHS):
    random = np.random.default_rng(seed)
    stored = simulate(model, state, paths, DEFAULT_STEPS, random)
    unit = state.forward * state.discount
    out = []
    for side in SIDES:
        a = anchor(side * legs.convexity, model, ellipsoid, state)
        basis = Basis.for_payoff(GreekTable.build(a, state.maturity), legs.per(state.forward))
        policy = fit_policy(side, model, ellipsoid, basis, stored)
        b, big_b = loadings(a.kappa, state.maturity)
        level = (b * state.variance + big_b * a.beta) / state.maturity
        steps = int(min(max(K["minsteps"], state.maturity * max((model.kappa + ellipsoid.kappa) / K["kh"], model.sigma**2 / level / K["sh"])), 1500))
        p = np.concatenate([premiums(policy, np.zeros((1, paths)), np.full((1, paths), state.variance), steps, random)[0] for _ in range(K["batches"])])
        out.append((float(value_legs(a, legs, state).price) + unit * p.mean(), unit * p.std() / math.sqrt(paths), steps))
    return out
