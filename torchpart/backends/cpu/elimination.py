"""Gaussian elimination of missing variables, compiled, for every atom under every pattern of gaps.

With x = (1, z), an atom's log density is -x'Ax / 2, and its features are the upper triangle of xx'. Integrating over
x_k leaves the Schur complement of A_kk. Given the others, x_k is normal with mean -Σ_j A_kj x_j / A_kk and variance
1 / A_kk, which completes the sums of xx'. Atoms are on the last axis throughout, so that the loops use vectors.
"""

import math

import numpy as np
from numpy import ndarray

from torchpart.backends.caching import cached
from torchpart.backends.jit import allocating


@allocating
def _unpack(matrix: ndarray, triangle: ndarray, diagonal: float, elsewhere: float) -> None:
    """Into a symmetric matrix, with these factors."""
    feature = 0
    for i in range(len(matrix)):
        for j in range(i, len(matrix)):
            factor = diagonal if i == j else elsewhere
            for atom in range(matrix.shape[2]):
                matrix[i, j, atom] = matrix[j, i, atom] = factor * triangle[feature, atom]
            feature += 1


@allocating
def _eliminate(matrix: ndarray, is_gap: ndarray) -> None:
    """In order. Each gap's own row is left as it was when its turn came."""
    size, _, atoms = matrix.shape
    for k in range(size):
        if not is_gap[k]:
            continue
        for i in range(size):
            if is_gap[i] and i <= k:
                continue
            for atom in range(atoms):
                matrix[i, k, atom] /= matrix[k, k, atom]
            for j in range(size):
                if not (is_gap[j] and j <= k):
                    for atom in range(atoms):
                        matrix[i, j, atom] -= matrix[i, k, atom] * matrix[k, j, atom]


@cached(error_model="numpy", nogil=True)
def sum_out(coefficients: ndarray, is_gap: ndarray, out: ndarray) -> None:
    """From `coefficients` [batch, feature, atom] and `is_gap` [pattern, 1 + variable] to `out` [batch, pattern,
    feature, atom], which is zero so far. Coefficient 0 lacks log(2π) / 2 for each gap.
    """
    size, atoms = is_gap.shape[1], coefficients.shape[2]
    matrix = np.empty((size, size, atoms))
    for member in range(len(out)):
        for pattern in range(len(is_gap)):
            gaps, kept, feature = is_gap[pattern], out[member, pattern], 0
            _unpack(matrix, coefficients[member], -2.0, -1.0)
            _eliminate(matrix, gaps)
            for i in range(size):
                for j in range(i, size):
                    if not (gaps[i] or gaps[j]):
                        for atom in range(atoms):
                            kept[feature, atom] = matrix[i, j, atom] * (-0.5 if i == j else -1.0)
                    feature += 1
                if gaps[i]:
                    for atom in range(atoms):
                        kept[0, atom] -= math.log(matrix[i, i, atom]) / 2


@cached(error_model="numpy", nogil=True)
def complete(coefficients: ndarray, is_gap: ndarray, sums: ndarray, out: ndarray) -> None:
    """Add to `out` [batch, feature, atom] the expected features of rows whose `sums` [batch, pattern, feature, atom]
    are zero wherever a gap enters.
    """
    size, atoms = is_gap.shape[1], coefficients.shape[2]
    matrix, moments = np.empty((size, size, atoms)), np.empty((size, size, atoms))
    for member in range(len(out)):
        for pattern in range(len(is_gap)):
            gaps, feature = is_gap[pattern], 0
            _unpack(matrix, coefficients[member], -2.0, -1.0)
            _unpack(moments, sums[member, pattern], 1.0, 1.0)
            _eliminate(matrix, gaps)
            for k in range(size - 1, 0, -1):
                if gaps[k]:
                    _fill_moments(moments, matrix, gaps, k)
            for i in range(size):
                for j in range(i, size):
                    for atom in range(atoms):
                        out[member, feature, atom] += moments[i, j, atom]
                    feature += 1


@allocating
def _fill_moments(moments: ndarray, matrix: ndarray, is_gap: ndarray, k: int) -> None:
    """Those of x_k, from those of the values and the later gaps. Column k of `matrix` has the ratios A_ik / A_kk."""
    size, _, atoms = matrix.shape
    for atom in range(atoms):
        moments[k, k, atom] = moments[0, 0, atom] / matrix[k, k, atom]
    for j in range(size):
        if is_gap[j] and j <= k:
            continue
        for i in range(size):
            if not (is_gap[i] and i <= k):
                for atom in range(atoms):
                    moments[k, j, atom] -= matrix[i, k, atom] * moments[i, j, atom]
        for atom in range(atoms):
            moments[j, k, atom] = moments[k, j, atom]
            moments[k, k, atom] -= matrix[j, k, atom] * moments[k, j, atom]
