"""The matrices K + ξD, for the Gram matrix K of the representers and relative noise variances D."""

import numpy as np
import scipy.linalg

DEPENDENT = 1e-12  # of the largest eigenvalue of K with unit diagonal


class DenseCovariance:
    """In the eigenvectors of K every ξ is a diagonal solve. Directions that ξ = 0 cannot invert are left out."""

    def __init__(self, gram: np.ndarray, variances: np.ndarray) -> None:
        scale = 1 / np.sqrt(variances)
        values, vectors = scipy.linalg.eigh(gram * scale * scale[:, None], driver="evd")
        self.largest = float(values[-1]) if values[-1] > 0 else 1.0
        self._values = np.maximum(values, 0)
        self._rotation = vectors.T * scale

    def dependent(self) -> np.ndarray:
        null = self._rotation[self._values <= DEPENDENT * self.largest]
        share = ((null / np.linalg.norm(self._rotation, axis=0)) ** 2).sum(axis=0)
        return np.flatnonzero(share > 1e-3 * share.max())

    def rotate(self, readings: np.ndarray) -> np.ndarray:
        return self._rotation @ readings

    def rotate_back(self, weighted: np.ndarray) -> np.ndarray:
        return self._rotation.T @ weighted

    def _shifted(self, xi: float) -> np.ndarray:
        if xi == 0:
            return np.where(self._values > DEPENDENT * self.largest, self._values, np.inf)
        return np.ones_like(self._values) if xi == np.inf else self._values + xi

    def solve(self, xi: float, columns: np.ndarray) -> np.ndarray:
        return columns / self._shifted(xi)[:, None]

    def diagonal(self, xi: float) -> np.ndarray:
        return 1 / self._shifted(xi) @ self._rotation**2

    def orthonormalize(self, xi: float, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        root = np.sqrt(self._shifted(xi))[:, None]
        orthogonal, triangle = np.linalg.qr(columns / root)
        return orthogonal * np.where(root < np.inf, root, 0), orthogonal / root, triangle
