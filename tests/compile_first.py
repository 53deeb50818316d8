"""Compile Heston's formula once, before the tests start their processes.

The process that compiles it rounds the last digit differently from those that load it: there, a
kernel calls its callees as first compiled, and not the copies that were optimised again with it.
"""

from backtest.formula.fourier import value_chain
from backtest.models.heston import Parameters
from tests.cases import ONE_YEAR, chain_of

value_chain(Parameters(kappa=4.0, beta=0.16, sigma=0.4, rho=-0.6), chain_of(strike=100, **ONE_YEAR))
