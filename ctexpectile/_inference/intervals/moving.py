"""The sandwich of a fit in which only a few variables depend on the thresholds.

The other variables, such as the intercept and the covariates, are *static*. They are
projected out of the *moving* ones, as in the Frisch-Waugh-Lovell theorem. A fit's error
is then a sum of two parts:

    e' E,    for the scores e of an orthonormal basis of the static variables;
    z' M,    for the scores z of an orthonormal basis of the projected moving ones.

E and M turn those into coordinates. Only the second part differs between fits.
"""

import numpy as np

from ctexpectile._inference.intervals.table import Covariance
from ctexpectile._typing import Array

# A variable counts as a combination of earlier ones if they leave less than this share
# of its sum of squares. A smaller share keeps more nearly collinear fits, as when two
# values of x nearly coincide, and magnifies their rounding.
_NEGLIGIBLE = 1e-11


def common_covariance(influence: Array, meat: Array) -> Covariance:
    """Return the covariance of e' E, from E and the covariance of e."""
    variance = float(meat.diagonal().max(initial=0.0)) or 1.0
    return Covariance(influence * np.sqrt(variance), meat / variance)


def own_covariance(
    influence: Array, meat: Array, with_common: Array, with_score: Array
) -> Covariance:
    """Return what the moving variables add to the covariance of each of m fits.

    ``influence`` is M, of shape (m, k, P). ``meat`` is the covariance S of z, and
    ``with_common`` is the covariance X of z with e' E. ``with_score`` is C, of shape
    (m, K, P). With N = S M / 2 + X, the result is

        M' S M + M' X + X' M - C' C  =  M' N + N' M - C' C.
    """
    variances = meat.diagonal(axis1=1, axis2=2)
    floors = 1e-16 * variances.sum(axis=1, keepdims=True) + np.finfo(float).tiny
    errors = np.sqrt(np.maximum(variances, floors))[..., None]
    halves = meat @ influence / 2 + with_common
    directions = [influence * errors, halves / errors, with_score]
    k, size = influence.shape[1], 2 * influence.shape[1] + with_score.shape[1]
    weights = -np.eye(size)
    weights[: 2 * k, : 2 * k] = np.roll(np.eye(2 * k), k, axis=0)
    return Covariance(np.concatenate(directions, axis=1), weights)


def orthonormalise(grams: Array, norms: Array) -> tuple[Array, Array]:
    """Return R with R G R' = I for each Gram matrix G of a stack, and each one's rank.

    This is Gram-Schmidt. ``norms`` holds each variable's sum of squares before any
    projection. A variable that adds nothing to the earlier ones gets a row of zeros.
    """
    roots = np.zeros_like(grams)
    ranks = np.zeros(len(grams), dtype=np.intp)
    for j in range(grams.shape[-1]):
        loadings = np.einsum("mik,mk->mi", roots[:, :j], grams[:, j])
        rest = grams[:, j, j] - np.einsum("mi,mi->m", loadings, loadings)
        is_new = rest > _NEGLIGIBLE * abs(norms[:, j])  # A norm of 0 may round below.
        roots[:, j] = -np.einsum("mi,mik->mk", loadings, roots[:, :j])
        roots[:, j, j] = 1.0
        roots[:, j] /= np.sqrt(np.where(is_new, rest, np.inf))[:, None]
        ranks += is_new
    return roots, ranks
