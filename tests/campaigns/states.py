"""The first twelve states of the disk and the square, for every count and ten seeds.

Each 24 cases in a row have every count on both domains, and `--cases 0:240` has each with every
seed. A list must begin that of a far longer search, which has more guesses and a finer mesh.
"""

from functools import cache

import campaign
import numpy as np

import nmom_fem as nm

COUNTS, SEEDS, LONGER = 12, 10, 20


def energies(domain, count, seed):
    problem = nm.henon(getattr(nm.domains, domain)(16), 3, degree=4)
    return [state.energy for state in nm.states(problem, count, seed=seed)]


@cache
def longer_list(domain):
    return energies(domain, LONGER, 0)


def check(number, _):
    domain = ("disk", "square")[number // COUNTS % 2]
    count, seed = 1 + number % COUNTS, sum(divmod(number, 2 * COUNTS)) % SEEDS
    found, wanted = energies(domain, count, seed), longer_list(domain)[:count]
    is_right = len(found) == count and np.allclose(found, wanted, rtol=1e-4, atol=0)
    fault = None if is_right else f"not {wanted}"
    return {"domain": domain, "count": count, "seed": seed, "energies": found, "fault": fault}


if __name__ == "__main__":
    campaign.run(__doc__, 2 * COUNTS, check, lambda rows: {})
