"""Answers that owe nothing to this package: QuantLib's prices, and points of the cut ellipsoid."""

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
    return ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(float(spot)), *terms))


def quantlib_option(strike, days, put=False):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if put else ql.Option.Call, float(strike))
    return ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(days)))


def quantlib_price(model, strike, put=False, *, maturity, **state):
    """The maturity must be whole days."""
    option = quantlib_option(strike, round(365 * maturity), put)
    option.setPricingEngine(ql.AnalyticHestonEngine(quantlib_model(model, **state), 1e-12, 10**6))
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
