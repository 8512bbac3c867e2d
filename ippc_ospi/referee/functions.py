"""RDDL's functions and distributions on plain numbers, for the interpreter."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[..., Any]


def _real(function: Function) -> Function:
    """NumPy's, which gives an infinity or NaN where Python's would raise."""
    return lambda *operands: float(function(*map(float, operands)))


def _whole(function: Function) -> Function:
    return lambda x: int(function(x)) if math.isfinite(x) else x


FUNCTIONS: dict[str, Function] = {
    "+": lambda *terms: sum(terms), "-": lambda a, b=None: 0 - a if b is None else a - b,
    "/": _real(np.divide), "~": operator.not_,
    "==": operator.eq, "~=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
    "abs": abs, "sgn": _real(np.sign), "floor": _whole(math.floor), "ceil": _whole(math.ceil),
    "min": _real(np.minimum), "max": _real(np.maximum), "pow": _real(np.power),
    "fmod": _real(np.mod), "hypot": _real(np.hypot), "ln": _real(np.log),
    "log": _real(lambda x, base: np.log(x) / np.log(base)),
    "acos": _real(np.arccos), "asin": _real(np.arcsin), "atan": _real(np.arctan),
    **{n: _real(getattr(np, n)) for n in ("cos", "sin", "tan", "cosh", "sinh", "tanh")},
    "exp": _real(np.exp), "sqrt": _real(np.sqrt), "lngamma": math.lgamma, "gamma": math.gamma,
}  # fmt: skip
BY_SEMANTICS: dict[str, dict[str, Function]] = {
    "rddlsim": {
        "round": _whole(lambda x: math.floor(x + 0.5)),
        "div": lambda a, b: (a - math.fmod(a, b)) // b,
        "mod": math.fmod,
    },
    "pyrddlgym": {
        "round": _whole(round),
        "div": lambda a, b: a // b if b else 0,
        "mod": lambda a, b: a % b if b else 0,
    },
}


def _bernoulli(rng: np.random.Generator, chance: float) -> bool:
    if not 0 <= chance <= 1:
        raise ValueError(f"a chance must be from 0 to 1, not {chance}")
    return rng.random() < chance


DISTRIBUTIONS: dict[str, Function] = {
    "Bernoulli": _bernoulli,
    "Uniform": lambda rng, low, high: rng.uniform(low, high),
    "Normal": lambda rng, mean, variance: rng.normal(mean, math.sqrt(variance)),
    "Exponential": lambda rng, mean: rng.exponential(mean),
    "Weibull": lambda rng, shape, scale: scale * rng.weibull(shape),
    "Gamma": lambda rng, shape, scale: rng.gamma(shape, scale),
    "Poisson": lambda rng, rate: rng.poisson(rate),
    "Binomial": lambda rng, trials, chance: rng.binomial(int(trials), chance),
    "NegativeBinomial": lambda rng, count, chance: rng.negative_binomial(count, chance),
    "Geometric": lambda rng, chance: rng.geometric(chance),
    "Beta": lambda rng, a, b: rng.beta(a, b),
    "Pareto": lambda rng, shape, scale: scale * rng.pareto(shape),
    "Student": lambda rng, freedom: rng.standard_t(freedom),
    "Gumbel": lambda rng, mean, scale: rng.gumbel(mean, scale),
    "Laplace": lambda rng, mean, scale: rng.laplace(mean, scale),
    "Cauchy": lambda rng, mean, scale: mean + scale * rng.standard_cauchy(),
    "ChiSquare": lambda rng, freedom: rng.chisquare(freedom),
    "Gompertz": lambda rng, shape, rate: math.log1p(rng.exponential() / shape) / rate,
    "Kumaraswamy": lambda rng, a, b: (1 - rng.random() ** (1 / b)) ** (1 / a),
}
