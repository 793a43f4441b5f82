"""Draws of one number. SciPy's generators take longer to set up than a whole sweep may."""

import math
from collections.abc import Callable

import numpy as np

_LARGEST_EXPONENT = 700.0


def generalised_inverse_gaussian(p: float, a: float, b: float, rng: np.random.Generator) -> float:
    """An exact draw from the density c^(p - 1) exp(-(a / c + b c) / 2).

    The log density of t = log(c / peak) is concave, so three of its tangents bound it.
    """
    root = math.hypot(p, math.sqrt(a * b))
    peak = (p + root) / b if p > 0 else a / (root - p)
    left, right = a / peak / 2, b * peak / 2

    def height(t: float) -> float:
        return -left * (math.expm1(-t) + t) - right * (math.expm1(t) - t)

    def tangent(t: float) -> tuple[float, float]:
        """Where the tangent at t has height 0, and how far it runs to fall by 1."""
        slope = left * math.expm1(-t) - right * math.expm1(t)
        return t - height(t) / slope, 1 / abs(slope)

    reach = 2 * math.asinh(math.sqrt(0.5 / root))
    (low, low_tail), (high, high_tail) = tangent(-reach), tangent(reach)
    while True:
        place = low - low_tail + rng.random() * (low_tail + high - low + high_tail)
        t, drop = place, 0.0
        if not low <= place <= high:
            drop = rng.standard_exponential()
            t = low - drop * low_tail if place < low else high + drop * high_tail
        if abs(t) < _LARGEST_EXPONENT and height(t) + drop >= -rng.standard_exponential():
            return peak * math.exp(t)


def slice_step(
    log_density: Callable[[float], float],
    current: float,
    low: float,
    high: float,
    rng: np.random.Generator,
) -> float:
    """One step of Neal's slice sampler, which shrinks (low, high) and so needs no tuning."""
    level = log_density(current) - rng.standard_exponential()
    while True:
        proposal = low + rng.random() * (high - low)
        if proposal == current or (low < proposal < high and log_density(proposal) > level):
            return proposal
        low, high = (proposal, high) if proposal < current else (low, proposal)
