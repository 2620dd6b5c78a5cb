"""A design matrix with its labels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Design(NamedTuple):
    """A matrix with a row for each unit, and the names of its columns."""

    matrix: NDArray
    labels: list[str]

    def take(self, kept: NDArray) -> "Design":
        """The columns in which a mask holds."""
        return Design(self.matrix[:, kept], [self.labels[at] for at in np.flatnonzero(kept)])

    def beside(self, other: "Design") -> "Design":
        """With the columns of another design that it does not have yet."""
        other = other.take(~np.isin(other.labels, self.labels))
        return Design(np.hstack([self.matrix, other.matrix]), self.labels + other.labels)
