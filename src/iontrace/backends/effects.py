"""The model of the estimator ``weighted``: sample and ion effects of each protein.

A log2 value is its sample's effect, plus its ion's, plus Student's t noise. The noise's variance is a function of
intensity, times a factor of the ion's own. A missing value is weak evidence that the ion was low. The fit is by
iteratively reweighted least squares.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Degrees of freedom of the noise, and of the prior of an ion's factor.
NOISE_DF, FACTOR_DF = 5, 5
#: This share of an ion's variance is the common one, however well it agrees with the others.
COMMON_SHARE = 1 / 3
ROUNDS = 8
#: An effect's variance under the t distribution, over what its weights alone would give.
ERROR_FACTOR = (NOISE_DF + 3) / (NOISE_DF + 1)


class Noise(NamedTuple):
    """A cohort's noise and detection limit."""

    #: The inverse variance at even steps of normalised log2 intensity, constant beyond the ends.
    first_log2: float
    step_log2: float
    precision: NDArray[np.float64]
    #: An ion of raw log2 intensity y is seen with the chance (1 + x / √(1 + x²)) / 2, where x = slope (y − half).
    half_log2: float
    slope: float

    def precision_at(self, log2: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.interp(log2, self.first_log2 + self.step_log2 * np.arange(self.precision.size), self.precision)
