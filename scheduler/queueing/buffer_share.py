"""Dynamic thresholds, by which queues share one memory or disk."""


def fair_growth(free: int, held: int, factor: int) -> int:
    """Return how much a queue of size `held` may still grow, when `free` space is left in all.

    A queue may grow to `factor` times the space that then remains free. So one unreachable
    destination can take most of the space, but any number of them still leave some for the others.
    """
    return (factor * free - held) // (factor + 1)
