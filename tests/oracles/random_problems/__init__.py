"""Random problems with known answers, in one to three dimensions and in 4 to 100. A seed gives one."""

import numpy as np

from tests.oracles.random_problems import exits, high, noisy, smooth, whole_space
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


HIGH_FAMILIES = {
    "linear-quadratic": high.linear_quadratic,
    "separable control": high.separable_control,
    "manufactured": high.manufactured,
    "rainbow": high.rainbow,
    "box": high.box,
    "noisy waves": high.noisy_waves,
}


def high_family_of(seed):
    return list(HIGH_FAMILIES)[seed % len(HIGH_FAMILIES)]


def random_high_problem(seed, d=None) -> Known:
    rng = np.random.default_rng(seed)
    drawn = round(np.exp(rng.uniform(np.log(4), np.log(100))))
    return HIGH_FAMILIES[high_family_of(seed)](Draw(rng, d or drawn))
