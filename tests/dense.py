"""Textbook matrix algebra with every dummy written out, to check the fast code against."""

import numpy as np
import pandas as pd


def dummies(*factors):
    return np.hstack([pd.get_dummies(factor).to_numpy(float) for factor in factors])


def projection(columns):
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    basis = left[:, values > 1e-9 * values.max(initial=0)]
    return basis @ basis.T


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * (values > 1e-9) * np.maximum(values, 1e-9) ** exponent) @ vectors.T


def same(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == labels)
