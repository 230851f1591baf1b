"""Where to draw each node, so that distances on the page follow distances in hops."""

import numpy
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from ferryd.testbed.scenario.model import Scenario

_ROUNDS = 300
_CONTACT_LENGTH = 1.5
"""Longer than a hop, which sets the clusters apart."""


def positions(scenario: Scenario) -> NDArray[numpy.float64]:
    """A row for each node. Classical scaling gives a start, and stress majorisation refines it."""
    count = len(scenario.nodes)
    lengths = numpy.zeros((count, count))
    for link in scenario.links:
        for one, other in link.hops():
            ends = link.ends[one].number - 1, link.ends[other].number - 1
            lengths[ends] = _CONTACT_LENGTH if link.is_scheduled else 1.0
    wanted = shortest_path(lengths, directed=False)
    wanted[numpy.isinf(wanted)] = wanted[numpy.isfinite(wanted)].max() + _CONTACT_LENGTH
    places = _flattened(wanted) + numpy.random.default_rng(0).normal(0, 1e-3, (count, 2))
    weights = numpy.divide(1, wanted**2, out=numpy.zeros_like(wanted), where=wanted > 0)
    spread = numpy.linalg.pinv(numpy.diag(weights.sum(axis=1)) - weights, 1e-10, hermitian=True)
    for _ in range(_ROUNDS):
        pulls = weights * wanted / numpy.maximum(_distances(places), 1e-9)
        places = spread @ (numpy.diag(pulls.sum(axis=1)) - pulls) @ places
    places = _flattened(_distances(places))  # lays the longest side across the page
    return (places * numpy.where(places[0] > 0, -1, 1)).round(2) + 0.0


def _distances(places: NDArray[numpy.float64]) -> NDArray[numpy.float64]:
    distances: NDArray[numpy.float64] = numpy.linalg.norm(places[:, None] - places, axis=2)
    return distances


def _flattened(distances: NDArray[numpy.float64]) -> NDArray[numpy.float64]:
    centring = numpy.identity(len(distances)) - 1 / len(distances)
    values, vectors = numpy.linalg.eigh(-centring @ distances**2 @ centring / 2)
    places = numpy.zeros((len(distances), 2))
    widest = (vectors * numpy.sqrt(numpy.maximum(values, 0)))[:, ::-1][:, :2]
    places[:, : widest.shape[1]] = widest
    return places
