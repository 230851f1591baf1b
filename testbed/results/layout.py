"""Graph layout for the topology plot: distances on the page follow distances in hops."""

import numpy
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from ferryd.testbed.scenario.model import Scenario

_ITERATIONS = 300
"""Iterations of stress majorisation. Fewer may leave the layout unsettled; more take longer."""
_CONTACT_LENGTH = 1.5
"""Drawn length of an intermittent link. A permanent link has length 1, so groups of permanently
connected nodes are drawn apart from each other."""


def positions(scenario: Scenario) -> NDArray[numpy.float64]:
    """One row of x and y for each node. Classical multidimensional scaling gives a first layout,
    and stress majorisation refines it."""
    count = len(scenario.nodes)
    lengths = numpy.zeros((count, count))
    for link in scenario.links:
        for one, other in link.hops():
            ends = link.ends[one].number - 1, link.ends[other].number - 1
            lengths[ends] = _CONTACT_LENGTH if link.is_scheduled else 1.0
    wanted = shortest_path(lengths, directed=False)
    wanted[numpy.isinf(wanted)] = wanted[numpy.isfinite(wanted)].max() + _CONTACT_LENGTH
    points = _classical_scaling(wanted) + numpy.random.default_rng(0).normal(0, 1e-3, (count, 2))
    weights = numpy.divide(1, wanted**2, out=numpy.zeros_like(wanted), where=wanted > 0)
    inverse_laplacian = numpy.linalg.pinv(
        numpy.diag(weights.sum(axis=1)) - weights, 1e-10, hermitian=True
    )
    for _ in range(_ITERATIONS):
        pulls = weights * wanted / numpy.maximum(_distances(points), 1e-9)
        points = inverse_laplacian @ (numpy.diag(pulls.sum(axis=1)) - pulls) @ points
    points = _classical_scaling(_distances(points))  # rotate the longest axis to horizontal
    return (points * numpy.where(points[0] > 0, -1, 1)).round(2) + 0.0


def _distances(points: NDArray[numpy.float64]) -> NDArray[numpy.float64]:
    distances: NDArray[numpy.float64] = numpy.linalg.norm(points[:, None] - points, axis=2)
    return distances


def _classical_scaling(distances: NDArray[numpy.float64]) -> NDArray[numpy.float64]:
    """Classical multidimensional scaling: points in the plane that best fit these distances."""
    centring = numpy.identity(len(distances)) - 1 / len(distances)
    values, vectors = numpy.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = numpy.zeros((len(distances), 2))
    widest = (vectors * numpy.sqrt(numpy.maximum(values, 0)))[:, ::-1][:, :2]
    points[:, : widest.shape[1]] = widest
    return points
