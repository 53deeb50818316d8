"""The paper's settings, and the figures that it prints. Nothing is tuned toward them."""

from backtest.engines.schemes.scheme import Scheme
from backtest.models.heston import Heston, parameters
from backtest.models.state import State
from backtest.models.uncertainty import Ellipsoid, Uncertainty

MODEL = Heston(kappa=5.07, theta=0.0457, sigma=0.48, rho=-0.767)
UNCERTAINTY = Uncertainty(sd_rate=0.005, sd_kappa=0.5, sd_beta=0.01)
CENTRE, ELLIPSOID = parameters(MODEL), Ellipsoid.around(MODEL, UNCERTAINTY)
MATURITIES, STRIKES = (0.25, 1, 10), (75, 100, 125)  # its "4m" is a quarter of a year
STEPS = 25


def state(maturity: float, rate: float = 0.05) -> State:
    return State(spot=100, variance=0.0457, maturity=maturity, rate=rate, dividend=0)


EXAMPLE_SCHEMES = {
    "explicit, k = 5": Scheme(driver="zero", regressor="knn", recursive=False),
    "recursive, k = 5": Scheme(driver="zero", regressor="knn"),
    "recursive, k = 100": Scheme(driver="zero", regressor="knn", neighbours=100),
}
EXAMPLE = {"explicit, k = 5": 98.532}  # of one run; the others are only plotted

# By maturity, then strike.
PRICES = (26.0044, 4.8239, 0.0070, 29.4915, 10.9174, 1.8403, 57.4959, 46.4060, 37.1943)
VOLATILITIES = (0.2823, 0.2106, 0.1518, 0.2482, 0.2124, 0.1832, 0.2220, 0.2174, 0.2138)
INTERVALS = {
    "lower": (25.9316, 4.5758, 0.0040, 28.6578, 9.9716, 1.3840, 54.5102, 40.2004, 30.7291),
    "upper": (26.2591, 5.0572, 0.0124, 30.4061, 11.8229, 2.4824, 62.3675, 51.9955, 43.0811),
}
BOUNDS = {
    25: {
        "lower": (25.7771, 4.5005, 0.0016, 28.5910, 9.7418, 1.2374, 52.7314, 40.5299, 30.7684),
        "upper": (26.2877, 5.1597, 0.0175, 30.5482, 12.1603, 2.6306, 64.9297, 54.2037, 45.1219),
    },
    100: {
        "lower": (25.7349, 4.4748, 0.0005054, 28.3640, 9.6158, 1.1033, 48.5895, 36.9068, 27.4504),
        "upper": (26.3130, 5.1885, 0.02127, 30.6353, 12.2530, 2.6726, 67.3999, 57.1310, 48.1860),
    },
}

# Each row's scheme (none is plain Monte Carlo), and the bias and RMSE of the lower and upper price.
ACCURACY: tuple[dict[str, tuple[Scheme | None, float, float, float, float]], ...] = (
    {
        "explicit knn": (
            Scheme(z="plain", recursive=False, regressor="knn"),
            *(0.0244, 0.0511, -0.1677, 0.1783),
        ),
        "explicit MARS": (Scheme(z="plain", recursive=False), 0.5277, 0.5292, -0.0851, 0.0987),
        "recursive knn": (Scheme(z="plain", regressor="knn"), 0.0635, 0.0766, -0.0261, 0.0608),
        "recursive MARS": (Scheme(z="plain"), 0.0288, 0.0509, -0.0065, 0.0534),
        "forward Monte Carlo": (None, 0.0003, 0.0380, -0.0188, 0.0508),
    },
    {
        "forward Monte Carlo": (None, 0.0003, 0.0380, -0.0135, 0.0411),
        "variance reduction": (Scheme(), 0.0359, 0.0501, -0.0060, 0.0433),
        "two iterations": (Scheme(z="plain", iterations=2), 0.0311, 0.0495, -0.0033, 0.0468),
        "both": (Scheme(iterations=2), 0.0378, 0.0515, -0.0065, 0.0433),
        "price predictor": (Scheme(price_predictor=True), 0.0366, 0.0507, -0.0063, 0.0435),
        "derivative": (Scheme(z="derivative"), 0.1380, 0.1502, -0.1361, 0.1489),
        "derivative, three iterations": (
            Scheme(z="derivative", iterations=3),
            *(0.1945, 0.2034, -0.1435, 0.1558),
        ),
    },
)

SAMPLE = ("2000-01-03", "2016-02-29")
ESTIMATED = ("kappa", "theta", "sigma", "sd_kappa", "sd_beta", "sd_sigma", "corr", "rho")
ESTIMATES = {
    "daily": (29.6, 0.0315, 2.58, 4.314, 0.074, 0.0288, 0.544, float("nan")),
    "weekly": (4.59, 0.0307, 0.775, 1.395, 0.0269, 0.0189, 0.621, -0.274),
}
