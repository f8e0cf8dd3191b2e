"""Initial positions follow their law."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.job import make_job
from stefan_gpu._model.laws import Law
from stefan_gpu._model.settings import Settings

from ..references import FOUR_SIGMA


def starts(initial, particles, backend="auto", **options):
    job = make_job(sg.Problem(1.0, initial, 1.0), Settings(particles, 1, seed=1, **options))
    with get_backend(backend).open(job) as system:
        return system.starts().astype(np.float64) * job.unit


LAWS = {
    "gamma": stats.gamma(1.25, scale=1 / 3),
    "cauchy": stats.cauchy(1),
    "unbounded density": stats.beta(0.5, 2),
    "inverse gaussian": stats.invgauss(0.2),
    "new style": stats.Normal(mu=1, sigma=0.2),
    "mixture": stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=5, b=6)]),
    "polynomial": sg.PolynomialDensity(1, 0.1, 2),
    "tabulated": sg.TabulatedDensity([0, 1, 2, 3, 4], [1, 0, 0, 1, 0], normalize=True),
}


@pytest.mark.parametrize("name", LAWS)
def test_initial_positions_follow_their_law(name):
    law, n = LAWS[name], 200_000
    assert stats.kstest(starts(law, n), law.cdf).pvalue > FOUR_SIGMA
    # With one particle to a stratum, what is left over is the table's own error.
    stratified = law.cdf(starts(law, n, sampling="stratified"))
    assert np.abs(stratified - (np.arange(n) + 0.5) / n).max() < 0.5 / n + 2e-6


def test_the_left_tail_keeps_its_relative_accuracy():
    law, levels = stats.gamma(2, scale=1 / 3), np.logspace(-8, -1, 300)
    table = Law(law).table
    assert (np.abs(law.cdf(table.ppf(levels)) - levels) < 4e-6 * np.sqrt(levels)).all()


def test_a_ppf_that_fails_in_the_tail_does_not_spoil_the_law():
    law = stats.norm(1, 2)
    faulty = SimpleNamespace(cdf=law.cdf, ppf=lambda p: np.where(p < 1e-8, 1e6, law.ppf(p)))
    assert starts(faulty, 1000) == pytest.approx(starts(law, 1000), abs=1e-4)


def test_atoms_stay_atoms(backend):
    drawn = starts(stats.binom(3, 0.5), 8000, backend, sampling="stratified")
    assert [x.tolist() for x in np.unique(drawn, return_counts=True)] == [
        [0, 1, 2, 3],
        [1000, 3000, 3000, 1000],
    ]


def test_positions_are_the_particles_or_else_their_law():
    assert starts([3.0, 1.0, 2.0], 3).tolist() == [3, 1, 2]
    assert starts([3.0, 1.0, 1.0], 6, sampling="stratified").tolist() == [1, 1, 1, 1, 3, 3]


def test_the_polynomial_density_is_the_paper_s():
    law = sg.PolynomialDensity(alpha=1, c=0.1, a=2)
    end = float(law.ppf(1.0))
    assert end - 0.1 * end**3 / 3 == pytest.approx(1)
    assert law.pdf([-0.1, 0, 0.5, end + 1e-9]).tolist() == [0, 1, 0.975, 0]
