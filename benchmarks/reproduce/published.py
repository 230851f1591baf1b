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
