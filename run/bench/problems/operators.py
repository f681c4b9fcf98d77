"""A PET slice in bins and as events, and an operator that hides a matrix and counts its products."""

from collections import Counter

import numpy as np

from mpibreg.problems import examples


class Scan:
    """Every view has all its bins, also those that miss the image. A quarter of the counts are background."""

    def __init__(self, side, views, counts, seed=0, strength=0.05):
        self.shape, self.bins, self.random = (side, side), int(1.42 * side) + 3, np.random.default_rng(seed)
        self.A = A = examples.projector(side, views, self.bins, (self.bins - 1) / 2)
        truth = examples.emission(side, 1, seed).truth.ravel()
        A.data *= np.repeat(np.exp(-3.5 / side * (A @ (truth > 0))), np.diff(A.indptr))
        self.truth, self.r = truth * 0.75 * counts / (A @ truth).sum(), 0.25 * counts / A.shape[0]
        self.b, self.sensitivity = self.random.poisson(A @ self.truth + self.r).astype(float), A.sum(axis=0)
        self.options = {"shape": self.shape, "penalty": "relative", "epsilon": 0.01 * self.truth.mean()}
        self.options["smooth"] = strength * self.sensitivity.mean()

    def events(self):
        """The bin of each count, in the order of their arrival."""
        return self.random.permutation(np.repeat(np.arange(self.b.size), self.b.astype(int)))


class Counted:
    """It offers only the products and `rows`."""

    def __init__(self, A, row_group=1, tally=None):
        self.A, self.transposed, self.shape, self.row_group = A, A.T, A.shape, row_group
        self.tally = Counter() if tally is None else tally

    @property
    def passes(self):
        return self.tally["projected"] / 2 / self.shape[0]

    def matvec(self, x):
        self.tally["projected"] += self.shape[0]
        return self.A @ x

    def rmatvec(self, y):
        self.tally["projected"] += self.shape[0]
        return self.transposed @ y

    def rows(self, indices):
        whole = np.isin(np.arange(self.shape[0]) // self.row_group, indices // self.row_group)
        assert np.array_equal(indices, np.flatnonzero(whole)), "only whole groups are asked for"
        self.tally["rows"] += 1
        return type(self)(self.A[indices], tally=self.tally)
