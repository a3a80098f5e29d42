"""Confidence intervals of a mean over pieces."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """A mean with its bounds, which are None for a single value."""

    mean: float
    low: float | None = None
    high: float | None = None


def bootstrap_interval(values: Sequence[float]) -> Interval:
    """The percentile bootstrap (Efron, 1979). The same values always give the same bounds."""
    if len(values) < 2:
        return Interval(values[0])
    bounds = scipy.stats.bootstrap(
        [values],
        np.mean,
        confidence_level=CONFIDENCE,
        method="percentile",
        batch=500,
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return Interval(statistics.fmean(values), float(bounds.low), float(bounds.high))
