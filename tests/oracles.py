"""Answers independent of this package: QuantLib's prices, and points of the truncated ellipsoid."""

import numpy as np
import QuantLib as ql
from scipy.stats import chi2

TODAY = ql.Date(4, 1, 2021)


def quantlib_model(model, *, spot, variance, rate, dividend):
    ql.Settings.instance().evaluationDate = TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(r), ql.Actual365Fixed()))
        for r in (rate, dividend)
    )
    terms = map(float, (variance, model.kappa, model.beta / model.kappa, model.sigma, model.rho))
    terms = (*curves, ql.makeQuoteHandle(float(spot)), *terms)
    if getattr(model, "intensity", 0):
        jumps = map(float, (model.intensity, model.jump_mean, model.jump_sd))
        return ql.BatesModel(ql.BatesProcess(*terms, *jumps))
    return ql.HestonModel(ql.HestonProcess(*terms))


def quantlib_option(strike, days, put=False):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if put else ql.Option.Call, float(strike))
    return ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(days)))


def quantlib_price(model, strike, put=False, *, maturity, **state):
    """The maturity must be whole days."""
    option = quantlib_option(strike, round(365 * maturity), put)
    engine = ql.BatesEngine if getattr(model, "intensity", 0) else ql.AnalyticHestonEngine
    option.setPricingEngine(engine(quantlib_model(model, **state), 1e-12, 10**6))
    return option.NPV()


def covariance(uncertainty):
    sd = np.array([uncertainty.sd_rate, uncertainty.sd_kappa, uncertainty.sd_beta])
    correlation = np.array([[1, 0, 0], [0, 1, uncertainty.corr], [0, uncertainty.corr, 1]])
    return correlation * np.outer(sd, sd)


def rim(model, uncertainty, count):
    """Shifts [point, (r, kappa, beta)] on the surface: a Fibonacci sphere, drawn in to floors."""
    z = np.linspace(-1, 1, count)
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    sphere = np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    values, vectors = np.linalg.eigh(
        chi2.ppf(uncertainty.level or 0.95, 3) * covariance(uncertainty)
    )
    shifts = sphere * np.sqrt(values.clip(min=0)) @ vectors.T
    overshoot = np.max(-shifts[:, 1:] / [model.kappa, model.beta], axis=1, initial=1)
    return shifts / overshoot[:, None]


def monte_carlo(models, correlation, payoff, *, spot, variance, maturity, rate=0, dividend=0):
    """The price and its standard error, by Euler steps with full truncation."""
    random, paths, steps = np.random.default_rng(0), 200_000, 50
    h, shape = maturity / steps, (paths, len(models))
    kappa, beta, sigma, rho, intensity, mean, sd = (
        np.array([getattr(model, name, 0.0) for model in models])
        for name in ("kappa", "beta", "sigma", "rho", "intensity", "jump_mean", "jump_sd")
    )
    count = random.poisson(intensity * maturity, shape)
    x = count * mean + np.sqrt(count) * sd * random.standard_normal(shape)
    x += (rate - np.asarray(dividend) - intensity * np.expm1(mean + sd**2 / 2)) * maturity
    v, root = np.broadcast_to(variance, shape), np.linalg.cholesky(correlation)
    for _ in range(steps):
        z, other = random.standard_normal((2, *shape))
        z, moves = z @ root.T, np.sqrt(h * v.clip(min=0))
        x += moves * z - moves**2 / 2
        v = (
            v
            + beta * h
            - kappa * moves**2
            + sigma * moves * (rho * z + (1 - rho**2) ** 0.5 * other)
        )
    paid = np.exp(-rate * maturity) * payoff(spot * np.exp(x))
    return paid.mean(), paid.std() / np.sqrt(paths)
