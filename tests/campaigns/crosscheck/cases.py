"""Random ordinary problems, each posed in random units, with what a right answer must hold."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from mixture_oracle import Mixture
from nonlocal_oracle import NonlocalEquation
from oracle import Equation, Term, lowest_pass


class Unfit(Exception):
    """The draw has no one plain answer, as near a bifurcation."""


@dataclass(frozen=True)
class Case:
    arguments: list
    judge: (
        Callable[[dict], str | None] | None
    )  # what is wrong with the JSON; None if there is no solution to return


class Dice:
    def __init__(self, *seed):
        self.random = np.random.default_rng(seed)

    def __call__(self, low, high):
        return float(f"{self.random.uniform(low, high):.3g}")

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def profile(self, mean, spread, radial=False):
        """A smooth coefficient on the unit domain."""
        wave = f"cos({self(1, 6)}*x)" if radial else f"sin({self(1, 6)}*x+{self(0, 6)})"
        return self.pick(mean, f"{mean}+{spread}*{wave}", f"{mean}+{spread}*x^2")

    def units(self, shifts=False):
        if self.pick(True, False):
            return Units(shift=self.pick(0, self(-30, 30)) * shifts)
        length = self.pick(0.01, 0.5, 3, 50)
        return Units(length, self.pick(1, -1, 0.01, -20, 1000), self(-30, 30) * length * shifts)


@dataclass(frozen=True)
class Units:
    """The problem is posed for U(X) = height × u((X - shift) / length)."""

    length: float = 1
    height: float = 1
    shift: float = 0

    def formula(self, text, radial, factor=1.0):
        x = "r" if radial else f"(x-({self.shift:.12g}))" if self.shift else "x"
        text = re.sub(r"\bx\b", x if self.length == 1 else f"({x}/{self.length})", str(text))
        text = re.sub(r"\bu\b", "u" if self.height == 1 else f"(u/({self.height}))", text)
        return text if factor == self.length**2 else f"{factor / self.length**2:.15g}*({text})"

    def energy(self, equation):
        return self.height**2 * self.length ** ((equation.dimension or 1) - 2)

    def mass(self, equation, mass):
        return f"{mass * self.energy(equation) * self.length**2:.15g}"

    def domain(self, equation):
        radial = ["--radial", equation.dimension] if equation.dimension else []
        if equation.reach:
            return [*radial, "--domain", "space" if radial else "line"]
        return [
            *(radial or ["--domain", "interval"]),
            "--size",
            self.length,
            "--dirichlet",
            equation.dirichlet,
        ]

    def general(self, equation):
        potential = self.formula(
            " + ".join(term.text() for term in equation.terms), equation.dimension, self.height**2
        )
        return [
            "general",
            f"--a={self.formula(equation.a, equation.dimension)}",
            f"--potential={potential}",
            *self.domain(equation),
        ]


def differs(result, energy, index=None):
    """A returned solution must be within three times its own estimate, and that must be small."""
    error = abs(result["energy"] - energy) / max(abs(energy), 1e-300)
    if error > min(3 * (result["error_estimate"] or 0), 3e-2) + 1e-6:
        return (
            f"energy {result['energy']:.9g} with estimate {result['error_estimate'] or 0:.0e}, "
            f"not {energy:.9g}"
        )
    own = (
        result["morse_index"]
        if result.get("radial_morse_index") is None
        else result["radial_morse_index"]
    )
    return f"Morse index {own}, not {index}" if index not in (None, own) else None


def one_solution(dice, equation, solution, *options):
    if solution and solution.gap < 0.05:
        raise Unfit
    units = dice.units()
    judge = solution and (
        lambda result: differs(result, solution.energy * units.energy(equation), solution.index)
    )
    return Case(
        ["solve", *units.general(equation), *options, *dice.pick([], ["--accuracy", 1e-6])], judge
    )


def place(dice):
    dimension = dice.pick(None, None, None, 2, 3)
    return {
        "dimension": dimension,
        "dirichlet": "all" if dimension else dice.pick("all", "all", "none", "left"),
    }


def superlinear(dice):
    where = place(dice)
    g, q = dice.profile(1, dice(-0.6, 0.6), where["dimension"]), dice.pick(3, 3.5, 4, 4.5)
    terms = dice.pick(
        (Term(g, "abs", q),),
        (Term(g, "plus", q), Term(dice(0.5, 2), "minus", 4)),
        (Term(g, "plain", 4), Term(dice(0, 1), "abs", 3)),
    )
    return Equation(
        dice.profile(
            dice.pick(dice(1, 9), dice(1, 9), dice(-12, 0)), dice(-0.9, 0.9), where["dimension"]
        ),
        terms,
        **where,
    )


def sourced(dice):
    where = place(dice)
    weight = dice.profile(dice(0.1, 1.2), dice(-0.09, 0.09), where["dimension"])
    terms = dice.pick(
        (Term(weight, "exp"),),
        (Term(1, "plain", 4), Term(f"{dice.pick(1, -1)}*({weight})", "plain", 1)),
    )
    return Equation(
        dice(1, 3) if where["dirichlet"] != "all" else dice.pick(0, dice(0, 3)), terms, **where
    )


def double_well(dice):
    where = place(dice)
    tilt = dice.pick(
        (),
        (Term(dice(-1.5, 1.5), "plain", 3),),
        (Term(dice.profile(dice(-1, 1), dice(-2, 2), where["dimension"]), "plain", 1),),
    )
    return Equation(-dice(12, 24), (Term(-1, "plain", 4), *tilt), **where)


def nonzero(solutions):
    return [each for each in solutions if each.height > 1e-6]


def ground(dice):
    """The lowest solution but zero, with a definite or an indefinite linear part."""
    equation = superlinear(dice)
    if not (found := nonzero(equation.solutions())):
        raise Unfit
    return one_solution(dice, equation, found[0])


def source(dice):
    """The stable solution, or the lowest saddle; past the fold, neither."""
    equation, index = sourced(dice), dice.pick(0, 1, 1)
    found = equation.solutions(20)
    wanted = next((each for each in found if each.index == index), None)
    if index and found and not (wanted and any(each.index == 0 for each in found)):
        raise Unfit
    return one_solution(dice, equation, wanted, *["--stable"] * (index == 0))


def minimum(dice):
    """The lowest of a double well's minima."""
    equation = double_well(dice)
    if not (found := equation.solutions(8)) or found[0].index:
        raise Unfit
    return one_solution(dice, equation, found[0], "--stable")


def states(dice):
    """The lowest few solutions but zero, in order."""
    equation, units = dice.pick(superlinear, superlinear, sourced, double_well)(dice), dice.units()
    found = nonzero(equation.solutions())
    wanted = found[: dice.pick(2, 3, 4)]
    energies = np.array([each.energy for each in found[: len(wanted) + 1]])
    if (
        not wanted
        or min(each.gap for each in wanted) < 0.05
        or (np.diff(energies) < 2e-3 * abs(energies[1:])).any()
    ):
        raise Unfit

    def judge(answer):
        faults = [
            differs(result, each.energy * units.energy(equation), each.index)
            for result, each in zip(answer["results"], wanted, strict=False)
        ]
        return next((f"state {n}: {fault}" for n, fault in enumerate(faults, 1) if fault), None)

    return Case(["states", *units.general(equation), "--count", len(wanted)], judge)


def barrier(dice):
    """The saddle between the outermost minima of a double or triple well, or its lowest two."""
    equation, units = double_well(dice), dice.units()
    if dice.pick(True, False):
        where, k = place(dice), dice(2, 30)
        bias = dice.profile(dice(-0.1, 0.1) * k, dice(-0.3, 0.3) * k, where["dimension"])
        two = -k, (Term(-k, "plain", 4), Term(bias, "plain", 1))
        three = k, (Term(5 * k, "plain", 4), Term(-4 * k, "plain", 6), Term(bias, "plain", 1))
        equation = Equation(*dice.pick(two, three), **where)
    found = equation.solutions(8, merge=False)
    minima = [each for each in found if each.index == 0]
    # A complete list of solutions has degree 1.
    if len(minima) < 2 or sum((-1) ** each.index for each in found) != 1:
        raise Unfit
    (first, second), options = minima[1::-1], []
    if dice.pick(True, False):
        first, *_, second = sorted(minima, key=lambda each: each.u.sum())
        peaks = [units.height * end.u[abs(end.u).argmax()] for end in (first, second)]
        options = ["--between", *(f"{peak:.3g}" for peak in peaks)]
        if min(-first.u.max(), second.u.min()) < 0:
            raise Unfit
    elif len(minima) > 2 and minima[2].energy - first.energy < 1e-3 * abs(first.energy):
        raise Unfit
    saddle = lowest_pass(found, first, second)
    if not saddle or min(each.gap for each in (*minima, saddle)) < 0.01:
        raise Unfit

    def judge(result):
        scale = units.energy(equation)
        for end, found in zip((first, second), result["ends"], strict=True):
            if abs(found["energy"] / scale - end.energy) > 1e-3 * (saddle.energy - end.energy):
                return f"an end has the energy {found['energy']:.9g}, not {end.energy * scale:.9g}"
        height = result | {"energy": result["barrier"]}
        return differs(height, (saddle.energy - first.energy) * scale, 1)

    accuracy = dice.pick([], ["--accuracy", 1e-6])
    return Case(["barrier", *units.general(equation), *options, *accuracy], judge)


def wells(dice, depth):
    places = dice.pick([0], [0], [-dice(2, 8), dice(2, 8)], [-dice(4, 9), 0, dice(4, 9)])
    return "+".join(
        f"{dice(0.4 * depth, depth)}*exp(-((x-({c}))/{dice(0.7, 2)})^2)" for c in places
    )


def mass(dice):
    """The least energy with a given mass: traps, boxes and self-bound states."""
    kind, amount = dice.pick("trap", "trap", "box", "bound"), dice(0.5, 4)
    if kind == "bound":
        equation, amount = dice.pick(
            (
                Equation(0, (Term(1, "plain", 4), Term(-dice(0, 1), "plain", 6)), reach=40),
                dice(2.5, 6),
            ),
            (Equation(0, (Term(dice.pick(1, -1), "plain", 3),), reach=40), dice(3, 9)),
            (Equation(0, (Term(6, "plain", 4), Term(-5, "abs", 5)), 3, reach=25), dice(24, 60)),
        )
        units = dice.units()
        energy = equation.least_with_mass(amount) * units.energy(equation)
        return Case(
            ["solve", *units.general(equation), "--mass", units.mass(equation, amount)],
            lambda result: differs(result, energy, 0),
        )
    where = (
        place(dice) if kind == "box" else {"dimension": dice.pick(None, None, 2, 3), "reach": 22}
    )
    interaction = dice.pick(dice(0, 40), dice(0, 40), 0 if where["dimension"] else dice(-1.5, 0))
    if kind == "box":
        trap = dice.pick(0, dice.profile(0, dice(-8, 8), where["dimension"]))
    elif where["dimension"]:
        trap = dice.pick(
            "x^2/2", f"(x^2-{dice(1, 9)})^2/20", f"{dice(40, 200)}*(1-exp(-x^2/{dice(40, 100)}))"
        )
    else:
        trap = dice.pick(
            "x^2/2", f"x^2/50-({wells(dice, 6)})", f"(x^2-{dice(9, 64)})^2/300+{dice(0, 0.05)}*x"
        )
    offset = dice.pick(1, 1, dice(-200, 200))
    equation = Equation(f"2*({trap})", (Term(-2 * interaction, "plain", 4),), **where)
    units = dice.units(shifts=kind == "trap" and not where["dimension"])
    energy = (equation.least_with_mass(amount) + offset * amount) * units.energy(equation)
    arguments = [
        f"--trap={units.formula(f'{trap}+({offset})', where['dimension'])}",
        f"--interaction={interaction / (units.height * units.length) ** 2:.15g}",
    ]
    return Case(
        [
            "solve",
            "gpe",
            *arguments,
            "--mass",
            units.mass(equation, amount),
            *units.domain(equation),
        ],
        lambda result: differs(result, energy, 0),
    )


def soliton(dice):
    """On the line, with wells in a or summits in g."""
    a, g = dice.pick(
        (f"1-({wells(dice, 0.7)})", 1),
        (1, f"1+{wells(dice, 1)}"),
        (f"1-({wells(dice, 0.7)})", f"1+{wells(dice, 1)}"),
        (f"1+{dice(0.5, 1.6)}*cos(2*x)", 1),
    )
    equation, units = (
        Equation(a, (Term(g, "abs", dice.pick(3, 4, 5)),), reach=26),
        dice.units(shifts=True),
    )
    energy = equation.least_on_nehari() * units.energy(equation)
    return Case(
        ["solve", *units.general(equation), *dice.pick([], ["--accuracy", 1e-6])],
        lambda result: differs(result, energy, 1),
    )


def at(equation, k):
    def fill(text):
        return re.sub(r"\bk\b", f"({k!r})", str(text))

    return replace(
        equation,
        a=fill(equation.a),
        terms=tuple(replace(term, weight=fill(term.weight)) for term in equation.terms),
    )


def judge_diagram(answer, first_events, ends, stop, scale):
    """The first branch's events; the index between events; and each solution at `stop` on exactly
    one branch.
    """
    branches = answer["branches"]
    found = branches[0]["events"]
    if [event["kind"] for event in found] != [kind for kind, _ in first_events]:
        return (
            f"events {[(event['kind'], round(event['value'], 6)) for event in found]}, "
            f"not {first_events}"
        )
    for event, (_, value) in zip(found, first_events, strict=False):
        if abs(event["value"] - value) > (3 * event["error_estimate"] + 1e-7) * (abs(value) or 1):
            return (
                f"an event at {event['value']:.9g} with estimate {event['error_estimate']:.0e}, "
                f"not {value:.9g}"
            )
    for n, branch in enumerate(branches):
        indices, after = (
            [point["morse_index"] for point in branch["points"]],
            {event["after"] for event in branch["events"]},
        )
        if unexplained := [
            i for i in range(len(indices) - 1) if indices[i] != indices[i + 1] and i not in after
        ]:
            return f"the index changes with no event, on branch {n} after point {unexplained[0]}"
    if ends is not None:
        last = [branch["points"][-1] for branch in branches if branch["points"]]
        reached = sorted(
            point["energy"] / scale
            for point in last
            if abs(point["value"] - stop) < 1e-9 * abs(stop)
        )
        if len(reached) != len(ends) or not np.allclose(reached, ends, rtol=2e-3, atol=1e-6):
            return (
                f"at the end it has the energies {np.round(reached, 5).tolist()}, "
                f"not {np.round(ends, 5).tolist()}"
            )
    return None


def fold(dice):
    """Round a fold, over a range that is tight or loose."""
    equation, value = dice.pick(
        (Equation(0, (Term("k", "exp"),)), 0.8784576798),
        (Equation(0, (Term("k", "exp"),), 2), 2.0),
        (Equation(0, (Term(1, "plain", 4), Term("k", "plain", 1))), 1.361734252),
    )
    units, span = dice.units(), f"k={dice.pick(0, 1e-5, 0.01, 0.3)}:{dice.pick(2.5, 10, 1000)}"
    arguments = [
        "branch",
        *units.general(equation),
        "--set",
        span,
        "--stable",
        "--max-value",
        3 * abs(units.height),
        "--depth",
        0,
    ]
    return Case(arguments, lambda answer: judge_diagram(answer, [("fold", value)], None, None, 1))


def tree(dice):
    """Every solution of an autonomous equation grows out of zero."""
    quadratic, dirichlet, stop = (
        dice.pick(0, 0, dice(-1.5, 1.5)),
        dice.pick("all", "all", "none"),
        dice(4, 20),
    )
    terms = dice.pick(
        (Term(-1, "plain", 4), *[Term(quadratic, "plain", 3)] * bool(quadratic)),
        (Term(-1, "abs", dice.pick(3, 5)),),
    )
    equation, units = Equation("-k", terms, dirichlet=dirichlet), dice.units()
    values = [
        (n * np.pi / 2) ** 2 for n in range(dirichlet == "all", 4) if (n * np.pi / 2) ** 2 < stop
    ]
    ends = at(equation, stop).solutions(30)
    if (
        not ends
        or min(each.gap for each in ends) < 0.3
        or (len(terms) == 2 and dirichlet == "none")
    ):
        raise Unfit
    start = dice.pick(-2, -2, 0) if len(terms) == 1 else -2
    arguments = ["branch", *units.general(equation), "--set", f"k={start}:{stop}", "--initial", 0]
    events = [("bifurcation", value) for value in values]
    return Case(
        arguments,
        lambda answer: judge_diagram(
            answer, events, [each.energy for each in ends], stop, units.energy(equation)
        ),
    )


def nonlocal_options(equation, units, share=1):
    strengths = {
        "kirchhoff": equation.kirchhoff / units.energy(equation),
        "coulomb": share * equation.coulomb / (units.height * units.length**2) ** 2,
    }
    return [f"--{name}={value:.15g}" for name, value in strengths.items() if value]


def nonlocal_summit(dice, equation):
    units = dice.units(shifts=bool(equation.reach) and not equation.dimension)
    energy = equation.least_summit() * units.energy(equation)
    arguments = [*units.general(equation), *nonlocal_options(equation, units)]
    arguments = [
        word if equation.terms or "--pot" not in str(word) else "--potential=0"
        for word in arguments
    ]
    accuracy = dice.pick([], ["--accuracy", 1e-6])
    return Case(["solve", *arguments, *accuracy], lambda result: differs(result, energy, 1))


def nonlocal_condensate(dice, where, **strengths):
    radial, amount, interaction = where["dimension"], dice(0.5, 4), dice.pick(0, dice(0, 40))
    trap = dice.pick(0, dice.profile(0, dice(-8, 8), radial))
    if "reach" in where:
        trap = dice.pick("x^2/2", f"(x^2-{dice(1, 9)})^2/20")
    if not (trap or interaction) and where.get("dirichlet") == "none":  # the energy is 0
        raise Unfit
    terms, units = (Term(-2 * interaction, "plain", 4),), dice.units()
    equation = NonlocalEquation(f"2*({trap})", terms, **where, **strengths)
    energy = equation.least_with_mass(amount) * units.energy(equation)
    arguments = [
        f"--trap={units.formula(trap, radial)}",
        f"--interaction={interaction / (units.height * units.length) ** 2:.15g}",
        f"--mass={units.mass(equation, amount)}",
        *nonlocal_options(equation, units, share=1 / 2),
        *["--domain", "ball"] * bool(radial and not equation.reach),
        *units.domain(equation),
    ]
    return Case(["solve", "gpe", *arguments], lambda result: differs(result, energy, 0))


def kirchhoff(dice):
    """Ground states in a domain and on the line, and condensates."""
    kind, where, strength = (
        dice.pick("domain", "domain", "line", "mass"),
        place(dice),
        10 ** dice(-2, 1),
    )
    if kind == "mass":
        whole = {"dimension": dice.pick(None, 2, 3), "reach": 22}
        return nonlocal_condensate(dice, dice.pick(where, whole), kirchhoff=strength)
    power = dice.pick(4.5, 5, 5.5) if where["dimension"] == 3 else dice.pick(5, 6, 8)
    if kind == "line":
        a, terms = f"1-({wells(dice, 0.7)})", (Term(1, "abs", power),)
        return nonlocal_summit(dice, NonlocalEquation(a, terms, reach=36, kirchhoff=dice(0.02, 1)))
    g = dice.profile(1, dice(-0.6, 0.6), where["dimension"])
    terms = dice.pick((Term(g, "abs", power),), (Term(g, "plus", power), Term(1, "minus", 5)))
    a = dice.profile(dice(1, 9), dice(-0.9, 0.9), where["dimension"])
    return nonlocal_summit(dice, NonlocalEquation(a, terms, **where, kirchhoff=strength))


def coulomb(dice):
    """Choquard's and the Schrödinger–Poisson equation, and condensates, with either sign."""
    where = dice.pick(place(dice), {"dimension": dice.pick(3, 3, 4, 5), "reach": 26})
    if where.get("dirichlet") == "none":
        raise Unfit
    dimension, strength = where["dimension"] or 1, dice.pick(-1, 1) * 10 ** dice(-1, 1)
    if dice.pick(True, False, False):
        if strength < 0 and dimension > 3:
            raise Unfit
        return nonlocal_condensate(dice, where, coulomb=5 * strength)
    a = dice.profile(dice(1, 9), dice(-0.9, 0.9), where["dimension"])
    if "reach" in where:
        a = dice.pick(1, f"1-{dice(0.2, 0.7)}*exp(-(x/{dice(0.7, 2)})^2)", f"1+{dice(0.01, 1)}*x^2")
    terms = (Term(1, "abs", dice.pick(4.5, 5) if strength > 0 else dice.pick(3, 4, 5)),)
    if dimension > 3 and strength > 0:
        raise Unfit
    terms = () if strength < 0 and (dimension > 3 or dice.pick(True, False)) else terms
    return nonlocal_summit(dice, NonlocalEquation(a, terms, **where, coulomb=strength))


def mixture(dice):
    """Two or three components that mix, part or attract, in one trap or in one each."""
    count, kind = dice.pick(2, 2, 2, 3), dice.pick("line", "line", "radii", "box")
    where = (
        place(dice)
        if kind == "box"
        else {"dimension": dice.pick(2, 3) if kind == "radii" else None, "reach": 14}
    )
    radial, masses = where["dimension"], [dice(0.2, 1.5) for _ in range(count)]
    scale = dice.pick(dice(3, 20), dice(20, 80))
    interactions = np.diag([scale * dice(0.6, 1.4) for _ in masses])
    for j, k in zip(*np.triu_indices(count, 1), strict=True):
        share = dice.pick(dice(-0.4, 0.9), dice(1.05, 1.5), dice(1.5, 4))
        interactions[j, k] = interactions[k, j] = share * np.sqrt(
            interactions[j, j] * interactions[k, k]
        )
    if not radial and dice.pick(True, *[False] * 5):
        interactions[0, 0] = -dice(0.5, 2)
    if (interactions < 0).any() and (radial or interactions.min() < -10):
        interactions = (
            np.abs(interactions) if np.linalg.eigvalsh(interactions)[0] < 0 else interactions
        )

    def trap():
        if kind == "box":
            return dice.pick(dice(1, 5), dice.profile(10, dice(-8, 8), radial))
        shapes = [f"{dice(0.3, 1)}*x^2", f"(x^2-{dice(2, 12)})^2/30"]
        if not radial:
            shapes += [
                f"(x-({dice(-1.5, 1.5)}))^2/2",
                f"(x^2-{dice(4, 25)})^2/60+{dice(0, 0.2)}*x+3",
                f"x^2/3+{dice(1, 5)}*cos({dice(1, 2)}*x)^2",
            ]
        return dice.pick(*shapes)

    traps = [trap() for _ in range(dice.pick(1, 1, count))]
    problem = Mixture(masses, interactions.tolist(), traps * (count // len(traps)), **where)
    units = dice.units(shifts=kind == "line")
    energy, rows = (
        problem.least() * units.energy(problem),
        interactions / (units.height * units.length) ** 2,
    )
    arguments = [
        "--masses=" + ",".join(units.mass(problem, each) for each in masses),
        "--interactions=" + ";".join(",".join(f"{entry:.15g}" for entry in row) for row in rows),
        *(f"--trap={units.formula(each, radial)}" for each in traps),
        *["--domain", "ball"] * bool(radial and kind == "box"),
        *units.domain(problem),
        *dice.pick([], ["--accuracy", 1e-6]),
    ]
    return Case(["solve", "mixture", *arguments], lambda result: differs(result, energy, 0))


FAMILIES = [ground, source, minimum, states, mass, soliton, fold, tree]
# Each group takes turns from a number of its own, so that no case changes.
FIRST_LATER, FIRST_NONLOCAL, FIRST_MIXTURE = 1_000_000, 2_000_000, 3_000_000
GROUPS = {
    0: FAMILIES,
    FIRST_LATER: [barrier],
    FIRST_NONLOCAL: [kirchhoff, coulomb],
    FIRST_MIXTURE: [mixture],
}


def family_of(number):
    families = GROUPS[max(first for first in GROUPS if first <= number)]
    return families[number % len(families)]


def draw(number):
    family = family_of(number)
    for attempt in range(50):
        try:
            return family.__name__, family(Dice(number, attempt))
        except Unfit:
            continue
    raise Unfit
