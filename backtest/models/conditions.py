"""The conditions on parameters that the paper names. The bounds need none of them."""

import numpy as np

from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid


def conditions(model: Parameters, ellipsoid: Ellipsoid) -> dict[str, bool]:
    """Feller's condition, Novikov's, and whether the ellipsoid is truncated (`cut`).

    Novikov's holds if both of these do, for every shift d in the ellipsoid:

        |d_kappa| <= kappa sqrt((1 - rho^2) / 2)
        (sigma d_r)^2 - 2 rho sigma d_r d_beta + d_beta^2 <= (1 - rho^2) (beta - sigma^2 / 2)^2 / 2

    The second is derived under Feller's condition, so it fails where that does.
    """
    kappa, beta, sigma, rho = model[:4]
    room, margin = (1 - rho**2) / 2, beta - sigma**2 / 2
    semi_axes = np.array([sigma * ellipsoid.rate, ellipsoid.beta])
    largest = np.linalg.eigvalsh(np.outer(semi_axes, semi_axes) * [[1, -rho], [-rho, 1]])[-1]
    return {
        "feller": margin >= 0,
        "novikov_kappa": ellipsoid.kappa**2 <= room * kappa**2,
        "novikov_beta": margin >= 0 and largest <= room * margin**2,
        "cut": ellipsoid.is_cut,
    }
