"""The figures printed in Alim (2026), arXiv:2605.21437, under this package's model names."""

NET, POISSON_NET = "earthquake-net", "neural-poisson"
TAIL = 5

TABLE_1 = {  # MAE, RMSE, MPD
    "persistence": (0.2210, 0.6839, 4.1551),
    "poisson-glm, baseline": (0.2338, 0.5524, 0.6466),
    "poisson-glm": (0.2283, 0.5425, 0.5908),
    "nb-glm, baseline": (0.2326, 0.5465, 0.6433),
    "nb-glm": (0.2253, 0.5423, 0.5859),
    f"{NET}, baseline": (0.2007, 0.5247, 0.5320),
    NET: (0.2049, 0.5238, 0.5461),
    f"{POISSON_NET}, baseline": (0.1997, 0.5211, 0.5365),
    POISSON_NET: (0.2065, 0.5274, 0.5268),
    "omori-etas": (0.1891, 0.5443, 0.5688),
}
TABLE_2 = {  # MPD in 2018 to 2023, its mean and SD
    "nb-glm": (0.493, 0.413, 0.596, 0.546, 0.512, 0.733, 0.549, 0.109),
    NET: (0.462, 0.387, 0.532, 0.510, 0.498, 0.621, 0.502, 0.078),
    POISSON_NET: (0.465, 0.384, 0.535, 0.508, 0.499, 0.619, 0.502, 0.078),
    "omori-etas": (0.466, 0.378, 0.563, 0.508, 0.498, 0.683, 0.516, 0.102),
}
# The PIT's mean, variance and L1
TABLE_3 = {NET: (0.5023, 0.0847, 0.00466), POISSON_NET: (0.4952, 0.0844, 0.00448)}
# MAE, MPD, NLL and CRPS by the least count in a stratum. Its "Q4" is the rows with an event.
TABLE_4 = {
    0: {
        NET: (0.205, 0.546, 0.366, 0.116),
        POISSON_NET: (0.207, 0.527, 0.333, 0.116),
        "nb-glm": (0.229, 0.592, 0.378, 0.124),
        "poisson-glm": (0.228, 0.591, 0.365, 0.123),
    },
    1: {
        NET: (1.028, 3.370, 2.747, 0.971),
        POISSON_NET: (1.044, 3.185, 2.265, 0.932),
        "nb-glm": (1.176, 3.649, 2.839, 1.083),
        "poisson-glm": (1.151, 3.596, 2.470, 1.023),
    },
    TAIL: {
        NET: (6.225, 25.643, 7.911, 5.875),
        POISSON_NET: (6.521, 26.426, 5.090, 6.085),
        "nb-glm": (7.038, 35.431, 9.000, 6.717),
        "poisson-glm": (6.906, 34.400, 9.077, 6.594),
    },
}
TABLE_5 = {  # I, z, p
    "persistence": (-0.056, 0.033, 0.452),
    "poisson-glm": (-0.053, 0.071, 0.435),
    "nb-glm": (-0.076, -0.125, 0.511),
}
# Over seeds, of α's mean, median, 10th and 90th percentile
TABLE_6 = {"mean": (3.99, 4.24, 1.67, 6.01), "SD": (0.61, 0.66, 0.06, 0.98)}
