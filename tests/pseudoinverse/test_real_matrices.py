"""pinv's accuracy on every matrix in the data folder, in both precisions."""

import os
import pathlib

import numpy as np
import pytest
import scipy.linalg
from reference import H, distance

import sketchjax as sj
from sketchjax._files import read_matrix

FOLDER = os.environ.get("SKETCHJAX_DATA")
FILES = sorted(path.name for path in pathlib.Path(FOLDER).glob("*.*.*")) if FOLDER else []


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES or ["any"])
def test_accuracy(data, name):
    """One SVD serves both: rounding A to float32 moves A⁺ by about a hundredth of the bound."""
    A = read_matrix(data / name).toarray()
    U, s, Vh = scipy.linalg.svd(A, full_matrices=False)
    for dtype in A.dtype, np.complex64 if np.iscomplexobj(A) else np.float32:
        eps = np.finfo(dtype).eps
        rank = np.sum(s > 4 * np.sqrt(sum(A.shape)) * eps * s[0])
        expected = (H(Vh[:rank]) / s[:rank]) @ H(U[:, :rank])
        assert (
            distance(sj.pinv(A.astype(dtype)), expected) <= 100 * max(s[0] / s[rank - 1], 10) * eps
        )
