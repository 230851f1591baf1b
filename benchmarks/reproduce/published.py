"""The dissertation's figures. Rates are in kB/s."""

LINE = {200: (110, 200), 400: (150, 145), 800: (180, 90)}
"""Of `long` and `short`, by the weight of `long`."""

FERRY_TWO_SCALE = "near the optimum; 15 min; queues of about 50,000 and 10"
FERRY_SHADOWS = "two thirds of that rate; 1 to 2 min"

GRID_SLOTS = {"classic": (38_000, 78_000), "source-routed": (28_000, 28_000)}
GRID_T_SLOTS = 1000

CLUSTERS = {"in-a": 84, "a-to-b": 68, "in-b": 120, "in-c": 107, "c-to-a": 86}
CLUSTERS_DELAY = "20 min"

FADING_KBIT = (700, 730)
"""That the rate "should reach" as the paths grow many, for p_min from 0.1 to 0.5."""

FAST_PICKUPS = {
    "four-stations": {150: 29.9, 300: 27.0, 600: 21.8},
    "twelve-stations": {150: 36.5, 450: 31.1, 900: 27.7},
}
"""Packets a minute on all fast routes together, by K."""
PATROLS = {
    "patrol": {"left": 0.15, "right": 0.15},
    "four-stations": {"R2": 0.1, "R4": 0.1},
    "twelve-stations": {"A-slow": 0.1, "B-slow": 0.1, "C-slow": 0.1},
}
