"""The relative number of misclassified pixels, as van Aarle et al. score a segmentation."""

import numpy as np

from tomosr.support.errors import InputError


def rnmp(labels: np.ndarray, true_labels: np.ndarray) -> float:
    """False positives and false negatives over the size of the true object; it can exceed 1.

    The object is the densest true material. Both arrays must cover the same box; where their
    shapes differ by whole factors, the coarser labels are repeated.
    """
    labels, true_labels = np.asarray(labels), np.asarray(true_labels)
    densest = true_labels.max(initial=0)
    if densest == 0:
        raise InputError("The reference's labels are all 0, so there is no object to score.")
    pairs = list(zip(labels.shape, true_labels.shape, strict=False))
    if labels.ndim != true_labels.ndim or any(not min(p) or max(p) % min(p) for p in pairs):
        raise InputError(
            f"Labels of shape {labels.shape} cannot be scored against {true_labels.shape}. "
            "Reconstruct on the reference's grid, or on one a whole factor coarser or finer."
        )
    shape = tuple(map(max, pairs))
    found, true = (enlarged(each == densest, shape) for each in (labels, true_labels))
    return np.count_nonzero(found != true) / np.count_nonzero(true)


def enlarged(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each label repeated to fill `shape`."""
    for axis, size in enumerate(shape):
        if size != labels.shape[axis]:
            labels = labels.repeat(size // labels.shape[axis], axis)
    return labels
