"""Random problems with known answers, in one to three dimensions. A seed gives one."""

import numpy as np

from tests.oracles.random_problems import exits, noisy, smooth, whole_space
from tests.oracles.random_problems.draw import Draw, Known

FAMILIES = {
    "manufactured": smooth.manufactured,
    "wave": smooth.wave,
    "payoff": whole_space.payoff,
    "source": whole_space.source,
    "survival": exits.survival,
    "barrier": exits.barrier,
    "boundary pulse": exits.boundary_pulse,
    "additive noise": noisy.additive,
    "transport noise": noisy.transport,
    "nonlinear noise": noisy.nonlinear,
    "two noises": noisy.non_commuting,
}
_TURNS = [*FAMILIES, "manufactured", "manufactured", "payoff", "survival"]


def family_of(seed):
    return _TURNS[seed % len(_TURNS)]


def random_problem(seed, d=None) -> Known:
    rng = np.random.default_rng(seed)
    drawn = int(rng.choice([1, 2, 3], p=[0.45, 0.35, 0.2]))
    return FAMILIES[family_of(seed)](Draw(rng, d or drawn))
