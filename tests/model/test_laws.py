"""Initial positions follow their law."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.job import make_job
from stefan_gpu._model.laws import Law
from stefan_gpu._model.settings import Settings
from stefan_gpu._model.surrogates import fitted_ppf, integrated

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


@pytest.mark.parametrize(
    "law", [stats.yulesimon(11), stats.Binomial(n=10, p=0.3)], ids=["classic", "new"]
)
def test_a_cdf_that_interpolates_between_atoms_does_not_smear_them(law):
    drawn = starts(law, 1000, sampling="stratified")
    assert np.array_equal(drawn, np.rint(drawn))
    assert np.mean(drawn <= 2) == pytest.approx(law.cdf(2), abs=1e-3) == Law(law).cdf(np.array(2.5))


def test_positions_are_the_particles_or_else_their_law():
    assert starts([3.0, 1.0, 2.0], 3).tolist() == [3, 1, 2]
    assert starts([3.0, 1.0, 1.0], 6, sampling="stratified").tolist() == [1, 1, 1, 1, 3, 3]


def test_the_polynomial_density_is_the_paper_s():
    law = sg.PolynomialDensity(alpha=1, c=0.1, a=2)
    end = float(law.ppf(1.0))
    assert end - 0.1 * end**3 / 3 == pytest.approx(1)
    assert law.pdf([-0.1, 0, 0.5, end + 1e-9]).tolist() == [0, 1, 0.975, 0]


# One for each way to a table, and for each way in which SciPy's own functions fail.
FAMILIES = {
    "generic ppf": stats.exponnorm(1.5, 0.2, 0.3),
    "periodic cdf": stats.vonmises(4, loc=0.5),
    "generic cdf": stats.norminvgauss(125, 0.5, loc=0.2),
    "cdf by quadrature": stats.geninvgauss(2.3, 1.5, scale=0.1),
    "singular pdf": stats.gausshyper(0.2, 3, 2.5, 5),
    "costly": stats.kstwo(10),
    "cdf that overflows": stats.genlogistic(0.004, loc=800),
    "lattice": stats.betabinom(500, 2.3, 0.63, loc=-300.1),
    "lattice without a cdf between": stats.hypergeom(30, 12, 6, loc=-1.1),
    "lattice without an end": stats.skellam(0.15, 8, loc=8),
    "heavy lattice": stats.zipf(1.06, loc=-1),
    "list of parameters": stats.poisson_binom([0.1, 0.6, 0.7], loc=-1),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_awkward_families_give_the_right_loss(name):
    """With no feedback and one step, L = P(X_0 <= 0) + E[Phi(-X_0 / 0.2); X_0 > 0]."""
    law, n = FAMILIES[name], 2**18
    low = max(
        law.support()[0],
        {"periodic cdf": 0.5 - np.pi, "lattice without an end": -99}.get(name, -np.inf),
    )

    def hit(x):
        return np.where(x > 0, stats.norm.cdf(-x / 0.2), 1)

    if hasattr(law, "pmf"):
        k = np.arange(400)
        exact = law.dist.pmf(k + round(low - law.kwds["loc"]), *law.args) @ hit(low + k)
    else:
        parts = ((min(low, 0), 0), (0, min(law.support()[1], 2)))
        exact = sum(integrate.quad(lambda x: law.pdf(x) * hit(x), *part)[0] for part in parts)
    run = sg.simulate(sg.Problem(0, law, 0.04), n, 1, seed=1, sampling="stratified")
    assert exact > 0.01 and abs(run.final_loss - exact) < 4 * math.sqrt(exact * (1 - exact) / n)


def test_the_normal_inverse_gaussian_law():
    problem = sg.Problem(0, stats.norminvgauss(1, 0, loc=0.5, scale=0.2), 0.04)
    found = sg.replicate(problem, 16, 2**16, 1, seed=1, sampling="sobol").final_loss
    assert abs(found.value - 0.0415) < 4 * found.stderr + 5e-5


@pytest.mark.parametrize("law", [stats.norm(3, 0.01), stats.cauchy(), stats.beta(0.3, 2)])
def test_a_fitted_cdf_is_as_good_as_the_table(law):
    levels = np.concatenate([np.logspace(-8, -1, 200), np.linspace(0.1, 0.999, 2000)])
    for cdf in (law.cdf, integrated(law.pdf, *law.support())):
        ppf = fitted_ppf(cdf, law.median(), np.ptp(law.ppf([0.3, 0.7])), *law.support())
        x, allowed = ppf(levels), 4e-6 * np.sqrt(levels) + 2e-9
        assert (law.cdf(x - 1e-12) < levels + allowed).all()  # Cells stop at that width.
        assert (law.cdf(x + 1e-12) > levels - allowed).all()


def test_a_kernel_density_estimate(tmp_path):
    data = np.random.default_rng(1).gamma(2, 1 / 3, 3000)
    kde = stats.gaussian_kde(np.append(data, data + 40), 0.01, weights=np.arange(6000.0))
    x = np.append(np.linspace(-0.5, 4, 40), np.linspace(39, 44, 40))
    exact = [kde.integrate_box_1d(-np.inf, point) for point in x]
    assert Law(kde).table.cdf(x) == pytest.approx(exact, abs=1e-5)
    run = sg.simulate(sg.Problem(0.5, kde, 0.02), 1000, 10)
    run.save(tmp_path / "run.npz")
    assert (
        sg.simulate(sg.load(tmp_path / "run.npz").problem, **run.options).final_loss
        == run.final_loss
    )
    with pytest.raises(sg.ParameterError, match="one row of positions"):
        sg.Problem(1, stats.gaussian_kde(data.reshape(2, -1)), 1)


def test_a_law_that_scipy_cannot_evaluate_gets_the_true_reason():
    with pytest.raises(sg.ParameterError, match=r"crystalball\(2, 300\).*its cdf is NaN at"):
        sg.simulate(sg.Problem(0, stats.crystalball(2, 300), 1), 10, 1)
