"""The schemes for a network as a plain loop, in float64 and in the user's units."""

import numpy as np
from scipy import sparse

import stefan_gpu as sg
from stefan_gpu._model.network.network import Network


def random_network(random, nodes, particles, density):
    """Nodes whose units differ by up to 10**8. Some have no noise, and one fails at once."""
    units = 10 ** random.uniform(-4, 4, nodes)
    exposures = random.exponential(1.5 / (nodes * density), (nodes, nodes))
    exposures *= units[:, None] * (random.random((nodes, nodes)) < density)
    starts = units[:, None] * random.uniform(0.3, 4, (nodes, particles))
    starts[0, 0] = -units[0]
    return Network(
        exposures if density == 1 else sparse.csr_array(exposures),
        starts,
        1.7,
        rows="creditors",
        volatility=units * random.uniform(0.3, 1, nodes) * (np.arange(nodes) % 3 < 2),
        drift=units * random.normal(0, 0.3, nodes),
        loadings=units * random.normal(0.5, 1, nodes),
    )


def plain_hit_steps(network, particles, steps, seed, scheme, common=None, replicate=0):
    """The step at which each particle of each node hits 0, or -1. Its start must be given."""
    exposures = sparse.csr_array(network.exposures).toarray()
    nodes = len(exposures)
    noise = sg.sample_paths(
        sg.Brownian(),
        paths=nodes * particles,
        steps=steps,
        horizon=1,
        seed=seed,
        replicate=replicate,
    ).reshape(nodes, particles, -1)
    volatility, drift, loadings = (
        np.reshape(values, (-1, 1))
        for values in (network.volatility, network.drift, network.loadings)
    )
    common = np.zeros(steps + 1) if common is None else common
    hits = np.full((nodes, particles), -1)
    for step, time in enumerate(np.linspace(0, network.horizon, steps + 1)):
        own = volatility * network.horizon**0.5 * noise[..., step]
        unharmed = np.reshape(network.initial, (nodes, -1)) + own + drift * time
        unharmed += loadings * common[step]
        while True:
            losses = exposures @ (hits >= 0).mean(axis=1)
            fails = (unharmed <= losses[:, None]) & (hits < 0)
            hits[fails] = step
            if scheme == "explicit" or not fails.any():
                break
    return hits
