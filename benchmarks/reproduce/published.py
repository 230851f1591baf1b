"""The results that the dissertation reports. Rates are in kB/s."""

LINE = {200: (110, 200), 400: (150, 145), 800: (180, 90)}
"""The rates of the flows `long` and `short` on `line`, by the weight of `long`."""

FERRY_TWO_SCALE = "near the optimum; 15 min; queues of about 50,000 and 10"
"""The rates, delay and queue lengths of `two-scale` on `ferry-line`, as a table cell."""
FERRY_SHADOWS = "two thirds of that rate; 1 to 2 min"
"""The rate and delay of `two-scale` with shadow packets on `ferry-line`, as a table cell."""

GRID_SLOTS = {"classic": (38_000, 78_000), "source-routed": (28_000, 28_000)}
"""The delay on the small grid and on the large one, in time slots, by routing mode."""
GRID_T_SLOTS = 1000
"""T, the time scale of contacts, in the grid experiments, in time slots."""

CLUSTERS = {"in-a": 84, "a-to-b": 68, "in-b": 120, "in-c": 107, "c-to-a": 86}
"""The rate of each flow on `three-clusters`."""
CLUSTERS_DELAY = "20 min"
"""The delay between clusters on `three-clusters`, as a table cell."""

FADING_KBIT = (700, 730)
"""The range, in kbit/s, that the rate "should reach" with many paths, for p_min from 0.1 to 0.5."""

FAST_PICKUPS = {
    "four-stations": {150: 29.9, 300: 27.0, 600: 21.8},
    "twelve-stations": {150: 36.5, 450: 31.1, 900: 27.7},
}
"""Packets picked up a minute on all fast routes together, by scenario and K."""
PATROLS = {
    "patrol": {"left": 0.15, "right": 0.15},
    "four-stations": {"R2": 0.1, "R4": 0.1},
    "twelve-stations": {"A-slow": 0.1, "B-slow": 0.1, "C-slow": 0.1},
}
"""The duty (minimum share of time) of each route that has one, by scenario."""
