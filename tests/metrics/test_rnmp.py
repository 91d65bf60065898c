import numpy as np
import pytest

from tomosr.metrics.rnmp import rnmp
from tomosr.support.errors import InputError


def test_counts_both_kinds_of_error_over_the_true_object():
    assert rnmp(np.array([1, 1, 1, 0, 1]), np.array([0, 0, 1, 1, 0])) == 4 / 2


def test_only_the_densest_material_counts():
    assert rnmp(np.array([1, 0, 2, 1]), np.array([0, 1, 2, 2])) == 1 / 2


def test_the_coarser_labels_are_repeated():
    coarse, fine = np.array([[1, 0]]), np.array([[1, 1, 1, 0], [1, 1, 0, 0]])
    assert rnmp(coarse, fine) == 1 / 5
    assert rnmp(fine, coarse) == 1 / 4


@pytest.mark.parametrize("truth", [np.zeros((2, 2), int), np.ones((2, 3), int), np.ones(2, int)])
def test_refuses_what_cannot_be_scored(truth):
    with pytest.raises(InputError):
        rnmp(np.ones((2, 2), int), truth)
