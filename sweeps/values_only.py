"""The paper's network. A bandit's noise grows with the variables, so try fewer nodes too."""

import dtcoco_jax as dtc


def make(key, horizon, nodes=10):
    # Every node's arrivals are scaled, so that fewer links can carry them.
    arrivals = {"arrival_low": nodes, "arrival_high": 10 * nodes}
    return dtc.scenarios.network(key, horizon, J=nodes, K=nodes, **arrivals)
