"""How queues share one memory or disk."""


def fair_growth(free: int, held: int, greed: int) -> int:
    """How much a queue that holds `held` may still grow, while `free` is left for all.

    It may reach `greed` times what is then free. So one unreachable destination can take most of
    the space, and however many there are, some is left for the others.
    """
    return (greed * free - held) // (greed + 1)
