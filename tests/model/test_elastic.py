"""An elastic boundary is an absorbing one with an independent exponential added to X_0."""

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

START, KAPPA = 1.0, 2.0
SHIFTED = stats.expon(loc=START, scale=1 / KAPPA)
# Without feedback, at T = 1: 2 Φ(-x) - 2 exp(κx + κ² / 2) Φ(-x - κ), for a start at x.
EXACT = 2 * stats.norm.cdf(-1) - 2 * np.exp(4) * stats.norm.cdf(-3)


def reflected_loss(alpha, particles, steps, random):
    """Reflects the particles at 0, and kills them at the rate κ in the distance pushed."""
    positions = np.full(particles, START)
    for _ in range(steps):
        positions += random.normal(0, steps**-0.5, len(positions))
        while (positions < 0).any():
            survives = random.random(len(positions)) < np.exp(KAPPA * positions.clip(max=0))
            positions = positions[survives].clip(0) - alpha * (~survives).sum() / particles
    return 1 - len(positions) / particles


def test_the_limit_meets_the_closed_form():
    assert pytest.approx(0.16990664, abs=5e-9) == EXACT
    loss = sg.solve(sg.Problem(0, SHIFTED, 1)).final_loss
    assert loss.low <= EXACT <= loss.high and loss.high - loss.low <= 1e-6


def test_particles_with_feedback_match_a_reflected_system():
    alpha, replicates, particles, steps = 1.0, 24, 20_000, 25
    random = np.random.default_rng(1)
    theirs = [reflected_loss(alpha, particles, steps, random) for _ in range(replicates)]
    ours = sg.replicate(sg.Problem(alpha, SHIFTED, 1), replicates, particles, steps, seed=1)
    stderr = np.hypot(stats.sem(theirs), ours.final_loss.stderr)
    assert abs(np.mean(theirs) - ours.final_loss.value) < 4 * stderr
