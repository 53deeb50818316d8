"""Ridge regression that learns a date at a time, and slowly forgets."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats


class Ridge(NamedTuple):
    gram: Floats
    moments: Floats
    coefficients: Floats

    @classmethod
    def blank(cls) -> "Ridge":
        """It predicts 0, from any regressors."""
        return cls(np.zeros((1, 1)), np.zeros(1), np.zeros(0))

    def frozen(self) -> "Ridge":
        return Ridge.blank()._replace(coefficients=self.coefficients)

    def predict(self, regressors: Floats) -> Floats:
        """`regressors` is [regressor, quote]. einsum rounds a quote alike in any batch."""
        if not self.coefficients.size:
            return np.zeros(regressors.shape[1])
        return np.einsum("i,ij->j", self.coefficients, regressors)

    def updated(
        self,
        regressors: Floats,
        target: Floats,
        weights: Floats | float,
        half_life: float,
        ridge: float,
    ) -> "Ridge":
        """Quotes of one date share its shocks, so together they count as one observation.

        `half_life` and `ridge` are in dates. A target that is NaN is left out.
        """
        root = np.sqrt(weights * np.isfinite(target) / target.size)
        scaled, decay = regressors * root, 0.5 ** (1 / half_life)
        gram = decay * self.gram + scaled @ scaled.T
        moments = decay * self.moments + scaled @ np.where(root > 0, root * target, 0)
        return Ridge(gram, moments, solve(gram + ridge * np.eye(len(gram)), moments))


def solve(matrix: Floats, right: Floats) -> Floats:
    """For a positive definite matrix."""
    from scipy.linalg import cho_factor, cho_solve

    return cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False)
