"""Energies of the continuous problems, from ODE shooting and from hp elements in another code."""

from dataclasses import dataclass, field

import nmom_fem as nm


@dataclass(frozen=True)
class Case:
    equation: str
    domain: str
    parameters: dict = field(hash=False)
    energy: float
    within: float = 1e-9  # relative

    def problem(self, cells=None, degree=2, **mesh_options):
        mesh = getattr(nm.domains, self.domain)(cells, **mesh_options)
        return getattr(nm, self.equation)(mesh, **self.parameters, degree=degree)

    def __str__(self):
        return "-".join(
            [self.equation, self.domain, *(str(v)[:4] for v in self.parameters.values())]
        )


def error(result, exact):
    assert result.converged, result.status
    return abs(result.energy / exact - 1)


# domain: {(p, l): the energy, with its relative uncertainty where that exceeds 1e-9}
_HENON = {
    "interval": {
        (3, 0): [1.969507501346],
        (2, 2): [265.994181018],
        (2, 3): [921.430815728],
        (2, 4): [2362.99351317],
        (3, 1): [8.618857519456],
        (3, 2): [21.55326736136],
    },
    "disk": {
        (3, 0): [10.99035390648],
        (1.1, 0): [428428339106000.0],
        (9, 0): [2.674279969099],
        (2, 1.7): [1061.403731431],
        (2, 2): [1555.748969113],
        (3, 0.5): [21.4655349736],
        (3, 1): [35.7457723354],
        (3, 4): [168.081295, 1e-7],
    },
    "square": {
        (3, 0): [9.440850917193],
        (1.5, 0.5): [3619.48533182],
        (1.5, 1): [15633.9549284],
        (2, 1): [232.233419747],
        (2, 1.5): [459.182030493],
        (2.5, 1.5): [89.0166926195],
        (2.5, 2): [116.97106489],
        (3, 2): [45.026570392],
        (3, 2.5): [51.61623176, 2e-9],
        (4, 3): [19.4433895, 1e-7],
    },
    "lshape": {(3, 0): [20.640972, 2e-7]},
    "annulus": {(3, 0): [104.165023013]},
    "ball": {(3, 0): [25.59315013811]},
    "cube": {(3, 0): [22.3579, 3e-5]},
}
HENON = {
    (domain, p, l): Case("henon", domain, {"p": p, "l": l}, *known)
    for domain, cases in _HENON.items()
    for (p, l), known in cases.items()
}
NLSE = [
    Case("nlse", "square", {"omega": omega, "lambda_": shift}, *known)
    for omega, shift, *known in [
        (4, -4, 1.474535543421),
        (4, 10, 61.4851160694),
        (4, 50, 293.07639, 4e-7),
        (10, 4, 33.4713559407),
        (25, 4, 40.8661740728),
        (45, 4, 48.3937098512),
    ]
]
_TWO_WELLS = "1 + 0.5*exp(-4*((x+0.3)^2+y^2)) + 1.2*exp(-40*((x-0.55)^2+(y-0.5)^2))"
NARROW_WELL = Case("power", "square", {"p": 3, "a": 60, "g": _TWO_WELLS}, 176.659044, 2e-8)
WIDE_WELL_ENERGY = 235.991077
CORNER_SPIKE = Case("power", "square", {"p": 3, "a": 100, "dirichlet": "none"}, 146.261207, 1e-8)

SIGN_CHANGING = {"interval": 31.51212002154, "square": 48.8156089496, "disk": 60.0490013075}
SQUARE_MEDIAN_ENERGY = 53.596203974

# domain: {p: the l at which Hénon's ground state loses its symmetry}
CRITICAL_L = {
    "interval": {1.5: 5.013315362, 2: 2.472001854, 3: 1.216895864, 5: 0.600131801, 9: 0.297120705},
    "disk": {1.5: 4.219910625, 2: 1.745230929, 3: 0.600515405, 5: 0.141365257, 9: 0.014499809},
    "ball": {2: 1.100159195, 3: 0.166653019},
    "square": {3: 0.593539715},
}
CRITICAL_TOLERANCE = {"interval": 1e-6, "disk": 1e-5, "ball": 1e-5, "square": 1e-4}
