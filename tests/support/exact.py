"""Energies of the continuous problems, from ODE shooting and from hp elements in another code."""

import math
from dataclasses import dataclass, field

import nmom_fem as nm


@dataclass(frozen=True)
class Case:
    equation: str
    domain: str
    parameters: dict = field(hash=False)
    energy: float
    within: float = 1e-9  # relative
    radial: int | None = None
    facts: dict = field(default_factory=dict, hash=False)  # other keys of the result

    def problem(self, cells=None, degree=2, **mesh_options):
        mesh_options |= {"radial": self.radial} if self.radial else {}
        mesh = getattr(nm.domains, self.domain)(cells, **mesh_options)
        return getattr(nm, self.equation)(mesh, **self.parameters, degree=degree)

    def __str__(self):
        shown = (str(value)[:4] for value in self.parameters.values())
        return "-".join([self.equation, f"{self.domain}{self.radial or ''}", *shown])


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
TOWNES = 5.8504482623  # of -Δu + u = u³ in the plane
CORNER_SPIKE = Case("power", "square", {"p": 3, "a": 100, "dirichlet": "none"}, 25 * TOWNES, 1e-8)
_LATTICE = "200+100*(sin(12*x)^2+sin(12*y)^2)+2*x+y"
MANY_WELLS = Case("power", "square", {"p": 3, "a": _LATTICE}, 1407.648434, 1e-6)

INTERVAL, DISK, SQUARE, BALL = (
    HENON[domain, 3, 0].energy for domain in ("interval", "disk", "square", "ball")
)
SYMMETRIC_SADDLES = {
    ("disk", 3, 1): 37.09244443,
    ("disk", 2, 2): 1567.371503,
    ("interval", 3, 2): 22.5700668,
    ("interval", 2, 3): 935.198516,
}
LOPSIDED_BALL = Case("henon", "ball", {"p": 3, "l": 1}, 64.098151899)
# With the height of the solution.
TWO_POWERS = [
    Case("general", "disk", parameters, energy, facts={"max_value": height})
    for parameters, energy, height in [
        ({"potential": "abs(u)^3/3 + u^4/4"}, 6.73481191011, 2.884350748),
        ({"potential": "u^4/4 + u^6/6", "a": 1}, 4.75174200218, 2.249540651),
    ]
]
P_LAPLACIAN = 6.72666307272  # -(u′³)′ = u⁵ on the interval
SATURABLE = 12.4589859  # -u″ + u = u³ / (1 + 0.9 u²) on (-25, 25)
ON_A_SPHERE = [21.01689, 40.578, 16 * math.pi]  # -Δu + 4u = u³: one spike, two, and the constant

WITH_BASE = [
    Case("general", domain, {"potential": potential, **more}, energy, facts={"base": base})
    for domain, potential, more, base, energy in [
        ("interval", "0.5*exp(u)", {}, -1.1069232926, 1.5555847729),
        ("disk", "exp(u)", {}, -3.3815106808, 5.3780943907),
        ("square", "exp(u)", {}, -4.3585330784, 1.7242419183),
        ("disk", "u^4/4 + u", {}, -0.19697200624, 7.3558836115),
        ("disk", "u^4/4", {"boundary_value": 0.5}, None, 3.5332958975),
        ("disk", "4/3*max(u,0)^1.5 + max(u,0)^4/4", {}, None, 4.8754957934),
    ]
]
INDEFINITE = [
    Case("power", domain, {"p": 3, "a": a}, energy, facts={"negative_modes": k})
    for domain, a, k, energy in [
        ("interval", -5, 1, 7.792686142),
        ("interval", -30, 3, 29.744084064),
        ("square", -8, 1, 6.777354086),
        ("square", -15, 3, 9.700486567),
    ]
]
_SOLITONS = {1: (3, 4 / 3), 2: (3, TOWNES), 3: (3, 18.8972513025), 5: (2, 719.05037595)}
WHOLE_SPACE = [
    Case("power", domain, {"p": 3, "a": 1}, _SOLITONS[dimension][1], facts={"nullity": dimension})
    for dimension, domain in enumerate(("line", "plane", "space"), 1)
]
RADIAL = [
    *(
        Case("power", "space", {"p": p, "a": 1}, energy, radial=n, facts={"nullity": n})
        for n, (p, energy) in _SOLITONS.items()
    ),
    Case("henon", "ball", {"p": 2}, 621.03896675, radial=4),
    Case("henon", "ball", {"p": 6, "l": 1}, 9.5690251839, radial=3),
    Case("power", "ball", {"p": 5, "a": -5}, 3.2917236997, radial=3),
]
_EGG_BOX = "r^2/2 + 25*(sin(pi*x/4)^2 + sin(pi*y/4)^2)"
CONDENSATES = [
    Case("gpe", domain, {"interaction": b, **more}, energy, facts={"chemical_potential": mu})
    for domain, b, more, energy, mu in [
        ("line", 400, {}, 21.3600696961, 35.5774609),
        ("line", 250, {"trap": "x^2/2 + 25*sin(pi*x/4)^2"}, 26.0838621101, None),
        ("plane", 500, {}, 8.5118448379, 12.6783193),
        ("plane", -3, {}, 0.7150032156, None),
        ("plane", 500, {"trap": _EGG_BOX}, 24.5175479466, None),
        ("square", 50, {"trap": 0}, 12.3027496378, 20.8434623),
        ("space", 200, {}, 3.5623881569, None),
    ]
]
ROTATING = [
    Case("gpe", "plane", {"interaction": b, "rotation": w}, energy, facts={"vortices": count})
    for b, w, energy, count in [
        (100, 0.5, 3.868921712, 1),
        (100, 0.7, 3.528520953, 4),
        (500, 0.7, 6.972630996, 12),
    ]
]

SIGN_CHANGING = {"interval": 31.51212002154, "square": 48.8156089496, "disk": 60.0490013075}
SQUARE_MEDIAN_ENERGY = 53.596203974
FOUR_LEAVES, NODAL_CIRCLE, BOTH_DIAGONALS = 204.8851612, 290.7500922, 195.2624358
# States of four to six spikes, by Newton's method on polynomials of degree 37 and more; to 1e-5.
MANY_SPIKES = {"disk": [432.303, 453.841, 512.449], "square": [213.227, 213.701]}

# Of -Δu = k exp(u), in k.
BRATU_FOLDS = {"interval": 0.8784576798, "disk": 2, "square": 1.702031106, "annulus": 13.88228832}
BRATU_BALL_FOLDS = [3.321992118, 1.66415619, 2.108541102]
BRATU_BALL_LATER_FOLDS = [2.009976, 1.996962]  # the fifth and the sixth
# domain: for k exp(u / (1 + eps u)), the fold at eps = 0.1, and the cusp's k and eps
CUSPS = {
    "interval": (0.988207804, 1.30737356, 0.245780427),
    "disk": (2.261275481, 3.00630148, 0.242106166),
}
CARRIER_FOLD = 0.28522538  # of ε² u″ + 2 (1 - x²) u + u² = 1, by shooting
BRATU_ANNULUS_BIFURCATIONS = [13.86787481, 13.67434483]
CUBIC_QUINTIC_FOLDS = [2.242572596, 9.644647178]  # -u″ = k u + u³ - u⁵, on the side branches
ALLEN_CAHN = -90.27576929  # the energy for -Δu = 20 u - u³ on the disk

# domain: {p: the l at which Hénon's ground state loses its symmetry}
CRITICAL_L = {
    "interval": {1.5: 5.013315362, 2: 2.472001854, 3: 1.216895864, 5: 0.600131801, 9: 0.297120705},
    "disk": {1.5: 4.219910625, 2: 1.745230929, 3: 0.600515405, 5: 0.141365257, 9: 0.014499809},
    "ball": {2: 1.100159195, 3: 0.166653019},
    "square": {3: 0.593539715},
}
CRITICAL_TOLERANCE = {"interval": 1e-6, "disk": 1e-5, "ball": 1e-5, "square": 1e-4}
HENON_DISK_BIFURCATIONS = [CRITICAL_L["disk"][3], 3.201030809, 5.801546214]

GAP_SOLITON = 2.183485265766  # of -u″ + (4 cos 2x - 1) u = u³, by Newton's method on Fourier modes
WIDE_TRAP = 0.00286109  # of -u″ + (x²/10⁴ - 1) u = u³, likewise spectral
ROTATING_RING = Case(
    "gpe", "plane", {"trap": "2*(r-5)^2", "interaction": 100, "rotation": 0.5}, -1.446117, 1e-6
)
_DROPLET = {"potential": "1.5*u^4-abs(u)^5", "mass": 25}
_TWO_TRAPS = "x^2*(x-20)^2/800"
FAR_WELLS = [
    Case("gpe", "line", {"trap": _TWO_TRAPS, "interaction": 10}, 1.305901387),
    Case("power", "line", {"p": 3, "a": "1-sech(x-30)^2-1.5*sech(20*x)^2"}, 1 / 3),
    Case("power", "line", {"p": 3, "a": "1-sech(x-120)^2"}, 1 / 3),
    Case("gpe", "line", {"trap": "-0.375*sech(x+1e5)^2"}, -1 / 8),
    Case("power", "line", {"p": 3, "a": "1+2*cos(2*x)"}, 0.2387278936),
    Case("power", "line", {"p": 3, "a": "1+2*sin(2*x)"}, 0.2387278936),
]
FAR_SOURCES = [
    Case("general", "line", {"a": 1, "potential": potential}, energy, 2e-6)
    for potential, energy in [
        ("-u*exp(-(x-20)^2)", -0.410886),
        ("u*exp(-x^2)+0.9*u*exp(-(x-50)^2)", -0.743704),
    ]
]
SLOW_TAILS = [
    Case("power", "space", {"p": 3, "g": "3/(1+r^2)"}, 3 * math.pi**2 / 16, 1e-15, radial=3),
    Case("general", "line", {"potential": "u^6/2-u^4/2"}, math.pi / 8, 1e-15),
    Case("general", "space", {"potential": "u^6/6-u^4/4"}, 3 * math.pi / 4, 1e-15, radial=2),
]
WITH_A_MASS = [
    Case("general", "space", _DROPLET, -0.35033247, 2e-8, radial=3),
    Case("general", "line", {"potential": "-u^3/3", "mass": 6}, -1.8),
    Case("general", "line", {"potential": "u^3/3", "mass": 6}, -1.8),
    Case("gpe", "plane", {"trap": "r^2/2-20"}, -19),
    Case("gpe", "plane", {"trap": "-100*exp(-r^2/200)"}, -99.0025016),
    Case("gpe", "space", {"trap": "-1/r"}, -0.5, radial=3),
    Case("power", "square", {"p": 3, "mass": 1, "dirichlet": "none"}, -1 / 16),
    Case("power", "interval", {"p": 3, "mass": 1, "dirichlet": "none"}, -1 / 8),
]
BRATU_STABLE = -1.10692329  # of -u″ = exp(u) / 2 on the interval

# Of -Δu + a u = u³ - u⁵ in the whole space, by the dimension and a.
CUBIC_QUINTIC = {(1, 0.1): 0.0481608691, (2, 0.12): 1.0713129067, (3, 0.08): 10.3562341383}
FLAT_TOPS = {(1, 0.18): 0.1442092453, (2, 0.16): 2.419752128, (3, 0.175): 473.7649718}


def double_well(domain, k, h=0, dirichlet="none", cells=None, degree=2, **mesh_options):
    """E = ∫ |∇u|²/2 + k (1 - u²)²/4 - h u."""
    mesh, named = getattr(nm.domains, domain)(cells, **mesh_options), {"k": k, "h": h}
    potential = "h*u - k*(1 - u^2)^2/4"
    return nm.general(mesh, potential, constants=named, dirichlet=dirichlet, degree=degree)


# Of that energy, from the minimum near -1 to that near 1; and the digits that they have.
BARRIERS = {
    "kink": (lambda: double_well("interval", 25), 4.7140044, 2e-8),
    "tilted": (lambda: double_well("interval", 100, 10), 5.6894462992, 2e-11),
    "held": (lambda: double_well("interval", 40, dirichlet="all"), 5.9440857119, 2e-11),
    "square": (lambda: double_well("square", 25), 9.4280088, 2e-8),
    "droplet": (lambda: double_well("ball", 1, 0.2, radial=3, size=30), 68.53665478, 2e-10),
}

# The growth rates of ground states, by the equation of motion.
GROWTH_RATES = {
    "power --p 3 --a 1 --domain line": {"heat": 3, "wave": 1.7320508076, "schrodinger": 0},
    "power --p 7 --a 1 --domain line": {"heat": 15, "schrodinger": 2.90508838},
    "power --p 3 --a 1 --domain plane": {"heat": 5.412184795, "schrodinger": 0},
    "power --p 3 --a 1 --radial 3 --domain space": {
        "heat": 15.292482955,
        "schrodinger": 5.49906922,
    },
    "henon --p 3 --domain disk": {"heat": 14.221257669, "schrodinger": 0},
}
# The lowest frequencies of condensates, each with its multiplicity.
BOGOLIUBOV = {
    "gpe --interaction 50 --domain line": {1: 1, 1.73928939: 1, 2.47511482: 1, 3.21876227: 1},
    "gpe --interaction 100": {
        1: 2,
        1.46431451: 2,
        1.89963452: 2,
        2: 1,
        2.35919542: 2,
        2.68933833: 2,
    },
}

# Ground states with a nonlocal term: the energy, and other keys of the result.
_CHOQUARD = "general --a 1 --potential 0 --coulomb -1 --domain space"
NONLOCAL = {
    "henon --p 5 --domain disk --kirchhoff 0.1": (16.1971762476, {}),
    "henon --p 7 --domain interval --kirchhoff 0.5": (4.5587003546, {}),
    f"{_CHOQUARD} --radial 5": (821.4538975, {"morse_index": 1, "nullity": 5}),
    "power --p 4 --a 1 --coulomb 1 --domain space --radial 3": (9.863277184, {}),
    "general --potential 0 --coulomb -1 --domain disk": (73.4705391975, {}),
}
ROUND_NONLOCAL = {
    _CHOQUARD: (14.683090723, {"max_value": 1.02149304, "morse_index": 1, "nullity": 3}),
    "gpe --trap 0 --coulomb -12.566370614359172 --domain space": (
        -0.0542564026,
        {"chemical_potential": -0.162769208},
    ),
    "gpe --coulomb 50 --domain space": (2.9110000781, {"chemical_potential": 4.182268234}),
}
DIPOLAR = {
    "gpe --trap (x^2+y^2+z^2/4)/2 --interaction 207.16 --dipolar 33.146 --domain space": (
        2.7280992,
        {"chemical_potential": 3.582264},
    ),
    "gpe --interaction 100 --dipolar 60 --domain space": (
        2.8172378,
        {"chemical_potential": 3.626718},
    ),
}
MEAN_FIELD = -18.2411262521  # the least of ∫|∇u|²/2 - 4π log ∫exp(u) on the disk

# By Fourier and Chebyshev collocation: the energy, and other keys of the result.
FIELDS = {
    "mixture --masses 0.5,0.5 --interactions 100,50;50,80 --domain line": (
        6.713990645,
        {"chemical_potentials": [11.68609, 10.57975], "nullity": 2},
    ),
    "mixture --masses 0.5,0.5 --interactions 100,130;130,97 --domain line": (8.616101966, {}),
    "mixture --masses 0.5,0.5 --interactions 200,120;120,180": (4.838518199, {"nullity": 2}),
    "mixture --masses 0.5,0.5 --interactions 200,300;300,190": (5.63244252, {"nullity": 3}),
    "power --p 3 --a 1 --vector-potential -y/2 x/2 --domain plane": (7.0436310954, {"nullity": 3}),
    "gpe --interaction 100 --radial 2 --winding 1": (
        4.3689217117,
        {"chemical_potential": 6.05136838},
    ),
    "gpe --interaction 100 --radial 2 --winding 2": (5.0404748532, {}),
    "gpe --trap (x^2+y^2+9*z^2)/2 --interaction 150 --axisymmetric": (5.21663937, {}),
}
MAGNETIC_SOLITON = FIELDS["power --p 3 --a 1 --vector-potential -y/2 x/2 --domain plane"][0]
