"""Checks the default search on random problems, against ten times the starts on a finer mesh."""

import campaign
from campaign import log_uniform

import nmom_fem as nm

PLANE_DOMAINS = {"square": 20, "disk": 18, "annulus": 24, "lshape": 20, "dumbbell": 48}
A = "level*(1 + ripple*(sin(kx*x + px)^2{}) + tilt*x)"
G = "1 + wave*sin(kg*x + pg){} + h1*exp(-w1*((x - x1)^2{})) + h2*exp(-w2*((x - x2)^2{}))"
LINE = A.format(""), G.format("", "", "")
PLANE = A.format(" + sin(ky*y + py)^2"), G.format("*cos(kg*y)", " + (y - y1)^2", " + (y - y2)^2")


def draw(random, is_plane):
    """Wells in a, in g or in both, with a slope that makes them nearly alike."""
    level = log_uniform(random, *((10, 80) if is_plane else (50, 5000)))
    in_a, in_g = [(1, 0), (0, 1), (1, 1)][random.integers(3)]
    numbers = {"level": level, "tilt": random.choice([-1, 1]) * log_uniform(random, 1e-3, 0.1)}
    numbers |= {"ripple": in_a * random.uniform(0.1, 1), "wave": in_g * random.uniform(0, 0.3)}
    for axis in "xyg":
        numbers[f"k{axis}"] = random.uniform(0.2, 0.8) * level**0.5
        numbers[f"p{axis}"] = random.uniform(0, 6)
    for bump in "12":
        numbers[f"h{bump}"] = in_g * random.uniform(0, 0.5)
        numbers[f"w{bump}"] = log_uniform(random, 0.03, 1) * level
        numbers |= {f"{axis}{bump}": random.uniform(-0.9, 0.9) for axis in "xy"}
    return numbers


def check(number, random):
    is_plane = number % 5 == 4
    domain = random.choice(list(PLANE_DOMAINS)) if is_plane else "interval"
    sides = ["left"] * (domain in ("interval", "square", "lshape")) + ["inner"] * (
        domain == "annulus"
    )
    where = str(random.choice(["all", "all", "all", "none", *sides]))
    p, numbers = float(random.choice([2, 3, 3])), draw(random, is_plane)

    def solve(finer, **options):
        mesh = getattr(nm.domains, domain)(round(finer * PLANE_DOMAINS.get(domain, 200)))
        a, g = PLANE if is_plane else LINE
        return nm.solve(nm.power(mesh, p, a, g, dirichlet=where, constants=numbers), **options)

    finer = 1.5 if is_plane else 2
    default = solve(1)
    polished = solve(finer, initial=default, verify=False)
    best = solve(finer, starts=120, seed=1, verify=False)
    excess = polished.energy / best.energy - 1
    is_miss = excess > 1e-6
    is_said = any("cannot tell" in warning for warning in default.warnings)
    return {
        "domain": domain,
        "dirichlet": where,
        "excess": excess,
        "estimate": default.error_estimate,
        "miss": is_miss,
        "warnings": [warning[:32] for warning in default.warnings],
        "fault": "silent miss" if is_miss and not is_said else None,
    }


def summarise(rows):
    return {"misses": sum(bool(row.get("miss")) for row in rows)}


if __name__ == "__main__":
    campaign.run(__doc__, 200, check, summarise)
