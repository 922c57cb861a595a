"""The paper's published figures. They are printed beside ours; no solution depends on them."""

type Count = int | None  # None: the paper reports a failure

# (p, l): iterations of NMOM and LMM with the trial step 1, then of both with the trial step 0.1.
LINE_SEARCH_COUNTS: dict[tuple[float, float], tuple[int, int, int, int]] = {
    (1.5, 0.5): (39, 271, 450, 258),
    (1.5, 1): (51, 291, 574, 381),
    (2, 1): (95, 339, 996, 207),
    (2, 1.5): (530, 273, 5343, 252),
    (2.5, 1.5): (63, 205, 659, 466),
    (2.5, 2): (55, 227, 589, 329),
    (3, 2): (62, 221, 661, 45),
    (3, 2.5): (65, 221, 694, 44),
}

# (p, l): for each fixed step, iterations of NMOM and LMM.
FIXED_STEP_COUNTS: dict[tuple[float, float], dict[float, tuple[Count, Count]]] = {
    (1.5, 0.5): {1: (39, None), 0.1: (450, None), 0.01: (4551, None), 0.001: (45562, 199)},
    (2, 1): {1: (95, None), 0.1: (996, None), 0.01: (10000, 258), 0.001: (100047, 2624)},
    (4, 3): {1: (111, None), 0.1: (1145, 138), 0.01: (11485, 1411), 0.001: (114886, 14133)},
}
H_NORMS: dict[tuple[float, float], float] = {(1.5, 0.5): 190.3025, (2, 1): 37.3289, (4, 3): 8.0505}

FITS = {
    "interval": {"k0": 2.4671, "mse": 3.5778e-4},
    "disk": {"k1": 3.69, "k2": 1.46, "mse": 1.33e-5},
}

# (domain, p): the critical l, or the range that it is said to lie in.
CRITICAL_VALUES = {
    ("interval", 2): "2 to 3",
    ("interval", 3): "1.2 to 1.25",
    ("disk", 2): "1.7 to 1.8",
    ("disk", 3): "0.5 to 0.6",
    ("square", 3): "0.5886933",
}
