"""Networks against answers that come from elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, sparse, stats

import stefan_gpu as sg

from .plain import plain_hit_steps, random_network

GAMMA = stats.gamma(2, scale=1 / 3)
SIGMAS = 4


def two_types(exposures):
    laws = [GAMMA, stats.gamma(3, scale=1 / 4)]
    return sg.Network(exposures, laws, 0.02, rows="creditors", volatility=[1, 1.3])


def assert_near(estimates, truths):
    for estimate, truth in zip(estimates, truths, strict=True):
        assert abs(estimate.value - truth) < SIGMAS * estimate.stderr, (estimate, truth)


def study_of_types(network, backend, steps=1024):
    return sg.replicate(
        network, 12, 20_000, steps, seed=1, monitoring="continuous", backend=backend
    )


def test_flat_densities_have_a_closed_form(fast):
    """L_k = sqrt(t) c_k sigma_k phi(z_k) / (1 - Phi(z_k)), where z = A L / (sigma sqrt(t))."""
    laws, exposures = [stats.uniform(0, 2), stats.uniform(0, 4)], [[0.6, 0.5], [1.2, 0.3]]
    network = sg.Network(exposures, laws, 0.01, rows="creditors", volatility=[1, 1.5])
    assert_near(study_of_types(network, fast).node_losses, [0.06018774, 0.04475347])


# From the integral equation, marched by arc length and extrapolated from two meshes.
@pytest.mark.parametrize(
    ("network", "losses", "jump_time"),
    [
        (two_types([[0.4, 0.2], [0.6, 0.1]]), [0.0772718, 0.0570468], None),
        (two_types([[1.2, 0.5], [1.0, 0.2]]), [0.954123, 0.851967], 0.011369),
        (two_types([[0, 1.8], [1.6, 0]]), [0.966609, 0.951010], 0.014643),
        # Types that are alike, with rows that sum to 1.5, have the loss of that alpha.
        (
            sg.Network([[0.5, 1], [0.9, 0.6]], GAMMA, 0.02, rows="creditors"),
            [0.9320073, 0.9320073],
            0.0093439,
        ),
    ],
)
def test_types_agree_with_the_integral_equation(fast, network, losses, jump_time):
    study = study_of_types(network, fast)
    assert_near(study.node_losses, losses)
    assert study.blowup_probability.value == (jump_time is not None)
    if jump_time:
        assert_near([study.jump_time], [jump_time])
    assert not study.notes


def test_two_banks_agree_with_quadrature(fast):
    banks = sg.Network([[0, 0.5], [0.3, 0]], [1, 1.5], 1, rows="creditors", volatility=[1, 0.8])
    study = sg.replicate(banks, 40_000, steps=128, seed=1, monitoring="continuous", backend=fast)
    assert_near(study.node_losses, [0.326791, 0.080907])


def test_a_one_factor_portfolio_agrees_with_its_integral(fast):
    """In one step, bank 1 fails if its own noise is low enough, given C and the fate of bank 0."""
    volatility, drift, loadings = np.array([[0.8, 30], [0.2, -5], [0.6, -20]])
    network = sg.Network(
        [[0, 0], [25, 0]],
        [1, 50],
        1,
        rows="creditors",
        volatility=volatility,
        drift=drift,
        loadings=loadings,
        common=sg.Brownian(),
    )

    def chances(common):
        unharmed = np.array([1, 50]) + drift + loadings * common
        first, alone = stats.norm.cdf(-unharmed / volatility)
        second = first * stats.norm.cdf((25 - unharmed[1]) / volatility[1]) + (1 - first) * alone
        return np.array([first, second]) * stats.norm.pdf(common)

    study = sg.replicate(network, 40_000, steps=1, seed=1, backend=fast)
    assert_near(study.node_losses, integrate.quad_vec(chances, -8, 8)[0])


def test_a_random_graph_agrees_with_its_limit(fast):
    """Each bank lends 1 to three random others, and fails when two of them have failed.

    The failed share tends to the least root of x = p + (1 - p) P(Binomial(3, x) >= 2).
    """
    count, shocked, share = 30_000, 0.1, 0.0
    for _ in range(200):
        share = shocked + (1 - shocked) * stats.binom.sf(1, 3, share)
    random, losses = np.random.default_rng(1), []
    for _ in range(10):
        edges = np.repeat(np.arange(count), 3), random.integers(count, size=3 * count)
        equity = np.where(np.arange(count) < shocked * count, 0, 2)
        table = sparse.coo_array((np.ones(3 * count), edges), (count, count))
        network = sg.Network(table, equity, 1, rows="creditors", volatility=0)
        losses.append(sg.simulate(network, steps=1, backend=fast).final_loss)
    assert abs(np.mean(losses) - share) < SIGMAS * stats.sem(losses)
    assert share > 1.5 * shocked


def crash(t):
    return -0.15 * np.exp(-(((t - 0.00717) / 0.00004) ** 2))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("alpha", "initial", "common", "options"),
    [
        (0.5, GAMMA, None, {}),
        (1.5, GAMMA, None, {"sampling": "sobol"}),
        (1.5, GAMMA, None, {"scheme": "explicit", "sampling": "antithetic"}),
        (1.5, GAMMA, sg.Brownian(0.7), {"monitoring": "continuous", "sampling": "stratified"}),
        (1.0, GAMMA, sg.FractionalBrownian(0.3, 0.3), {}),
        (0.5, GAMMA, crash, {"monitoring": "continuous"}),
        (0.5, GAMMA, crash, {}),
        (0.5, 0.2, None, {}),
        (0.3, 0.2, None, {}),
        (2.0, stats.uniform(0, 1), None, {}),
        (0.5, stats.uniform(-0.5, 2), None, {}),
        (1.5, GAMMA, None, {"steps": 3}),
    ],
)
def test_one_node_is_a_problem(fast, alpha, initial, common, options):
    """They take the same draws, so only float32 rounding may move a particle or two."""
    problem = sg.Problem(alpha, initial, 0.02, sg.Brownian(1.1, -0.5), common=common)
    network = sg.Network(
        [[alpha]], [initial], 0.02, rows="debtors", volatility=1.1, drift=-0.5, common=common
    )
    options = {"particles": 20_000, "steps": 200, "seed": 3, "backend": fast} | options
    ours, theirs = sg.simulate(network, **options), sg.simulate(problem, **options)
    assert np.abs(ours.absorbed - theirs.absorbed).max() <= 2
    assert [jump.step for jump in ours.jumps] == [jump.step for jump in theirs.jumps]
    assert [j.size for j in ours.jumps] == pytest.approx([j.size for j in theirs.jumps], abs=1e-4)
    assert ours.notes == theirs.notes
    assert ours.node_losses == pytest.approx(theirs.node_losses, abs=1e-4)


def test_a_negative_loading_feels_the_peaks_of_a_given_path(fast):
    def losses(common, loadings):
        network = sg.Network(
            np.eye(2) / 2, GAMMA, 0.02, rows="creditors", common=common, loadings=loadings
        )
        return sg.simulate(network, 5000, 50, seed=1, monitoring="continuous", backend=fast)

    falling, rising = losses(crash, [2, -2]), losses(lambda t: -crash(t), [-2, 2])
    assert np.array_equal(falling.node_curves(), rising.node_curves())
    assert falling.node_losses[0] > 3 * falling.node_losses[1]


@pytest.mark.parametrize("particles", [2, 50])  # The array is the particles, or their law.
def test_a_tie_is_kept_for_an_array_of_starts(fast, particles):
    amounts = np.arange(1, 100) / 100
    exposures = np.zeros((100, 100))
    exposures[1:, 0] = amounts
    for others, least, most in ((amounts, 1, 1), (np.full(99, 10), 0.2, 0.8)):
        starts = [0, *np.column_stack([amounts, others])]
        network = sg.Network(exposures, starts, 1, rows="creditors", volatility=0)
        losses = sg.simulate(network, particles, 1, seed=1, backend=fast).node_losses[1:]
        assert least <= losses.min() and losses.max() <= most


@pytest.mark.filterwarnings("error")
def test_starts_far_from_0_keep_their_noise_or_say_so(fast):
    def run(start):
        network = sg.Network([[0, 0], [1e6, 0]], [0, start], 1, rows="creditors", volatility=0.01)
        return sg.simulate(network, 20_000, 1, seed=1, backend=fast)

    far, chance = 1e6 + 0.01, stats.norm.cdf(-1)
    stderr = (chance * (1 - chance) / 20_000) ** 0.5
    for start in (far, np.full(20_000, far), [far, far], stats.uniform(far, 1e-9)):
        assert abs(run(start).node_losses[1] - chance) < SIGMAS * stderr
    with pytest.warns(UserWarning, match="single precision blurs their noise"):
        run([5, far])


def test_a_node_s_units_change_nothing(fast):
    network = replace(random_network(np.random.default_rng(2), 30, 1, 1.0), common=sg.Brownian())
    units = 10.0 ** np.random.default_rng(3).uniform(-30, 30, 30)
    scaled = replace(
        network,
        exposures=units[:, None] * network.exposures,
        **{n: units * getattr(network, n) for n in ("initial", "volatility", "drift", "loadings")},
    )
    ours, theirs = (
        sg.replicate(one, 50, steps=64, seed=1, monitoring="continuous", backend=fast)
        for one in (network, scaled)
    )
    assert np.array_equal(ours.absorbed, theirs.absorbed)


def test_renumbering_the_nodes_leaves_the_law_as_it_is(fast):
    network = replace(random_network(np.random.default_rng(4), 8, 1, 1.0), common=sg.Brownian(0.5))
    order = np.random.default_rng(5).permutation(8)
    renumbered = replace(
        network,
        exposures=network.exposures[np.ix_(order, order)],
        **{n: getattr(network, n)[order] for n in ("initial", "volatility", "drift", "loadings")},
    )
    ours, theirs = (
        sg.replicate(one, 4000, steps=32, seed=seed, backend=fast).node_losses
        for seed, one in enumerate((network, renumbered))
    )
    for node, other in zip(order, theirs, strict=True):
        error = np.hypot(ours[node].stderr, other.stderr)
        assert abs(ours[node].value - other.value) < SIGMAS * error


@pytest.mark.filterwarnings("ignore:20 steps are too coarse")
@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("particles", [1, 40])
def test_a_run_reports_what_a_plain_loop_finds(backend, scheme, particles):
    random = np.random.default_rng(particles)
    network = random_network(random, 10, particles, 0.5)
    network = replace(network, common=sg.Brownian(0.5), sizes=random.uniform(0, 5, 10))
    run = sg.simulate(
        network, particles, 20, seed=1, scheme=scheme, backend=backend, absorption_steps=True
    )
    hits = plain_hit_steps(network, particles, 20, 1, scheme, run.common)
    assert np.array_equal(run.absorption_steps, hits)
    counted = np.where(hits < 0, np.inf, hits + (scheme == "explicit"))
    curves = (counted[..., None] <= np.arange(21)).mean(axis=1)
    assert np.array_equal(run.node_curves(), curves)
    assert np.array_equal(run.node_losses, curves[:, -1])
    assert run.loss == pytest.approx(np.average(curves, 0, network.sizes), abs=1e-15)
    assert run.boundary == pytest.approx(network.exposures @ curves)
    times = np.ma.masked_greater(counted, 20).mean(axis=1).filled(np.nan) * network.horizon / 20
    assert run.to_frame(by="node").failure_time.to_numpy() == pytest.approx(times, nan_ok=True)
