"""The test problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), with their starts.

The tables of Bard, of Meyer, and of Kowalik and Osborne are figures from that paper.
"""

import autograd.numpy as anp
import numpy as np

PROBLEMS = {}


def problem(*start):
    def register(residuals):
        PROBLEMS[residuals.__name__] = residuals, np.array(start, float)
        return residuals

    return register


def upto(count):
    return np.arange(1.0, count + 1)


def neighbours(x):
    """The entry before each one and the entry after it, with zeros beyond the ends."""
    return anp.concatenate([[0.0], x[:-1]]), anp.concatenate([x[1:], [0.0]])


@problem(*[-1.2, 1] * 20)
def extended_rosenbrock(x):
    return [10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


@problem(0.5, -2)
def freudenstein_roth(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


@problem(0, 1)
def powell_badly_scaled(x):
    return [1e4 * x[0] * x[1] - 1, anp.sum(anp.exp(-x)) - 1.0001]


@problem(1, 1)
def brown_badly_scaled(x):
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


@problem(1, 1)
def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** upto(3))


@problem(0.3, 0.4)
def jennrich_sampson(x):
    return 2 + 2 * upto(10) - anp.exp(anp.outer(upto(10), x)).sum(1)


@problem(-1, 0, 0)
def helical_valley(x):
    turns = anp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * turns), 10 * (anp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


@problem(1, 1, 1)
def bard(x):
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u, v = upto(15), 16 - upto(15)
    return y - x[0] - u / (v * x[1] + np.minimum(u, v) * x[2])


@problem(0.02, 4000, 250)
def meyer(x):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    return x[0] * anp.exp(x[1] / (45 + 5 * upto(16) + x[2])) - np.array(y)


@problem(5, 2.5, 0.15)
def gulf(x):
    t = upto(99) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return anp.exp(-(anp.abs(y - x[1]) ** x[2]) / x[0]) - t


@problem(0, 10, 20)
def box(x):
    t = upto(10) / 10
    return anp.exp(-t * x[0]) - anp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@problem(3, -1, 0, 1)
def powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


@problem(-3, -1, -3, -1)
def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


@problem(0.25, 0.39, 0.415, 0.39)
def kowalik_osborne(x):
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem(25, 5, -5, -1)
def brown_dennis(x):
    t = upto(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@problem(1, 2, 1, 1, 1, 1)
def biggs(x):
    t = upto(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * anp.exp(-t * x[0]) - x[3] * anp.exp(-t * x[1]) + x[5] * anp.exp(-t * x[4]) - y


@problem(*[0] * 12)
def watson(x):
    powers = np.vander(upto(29) / 29, len(x), increasing=True)
    slopes = anp.dot(powers[:, :-1], upto(len(x) - 1) * x[1:])
    return [slopes - anp.dot(powers, x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


@problem(*upto(10))
def penalty_1(x):
    return [1e-5**0.5 * (x - 1), anp.sum(x**2) - 0.25]


@problem(*[0.5] * 10)
def penalty_2(x):
    grown, y = anp.exp(x / 10), np.exp(upto(len(x)) / 10)
    pairs, singles = grown[1:] + grown[:-1] - y[1:] - y[:-1], grown[1:] - np.exp(-0.1)
    weighted = anp.dot(upto(len(x))[::-1], x**2) - 1
    return [x[0] - 0.2, 1e-5**0.5 * pairs, 1e-5**0.5 * singles, weighted]


@problem(*1 - upto(10) / 10)
def variably_dimensioned(x):
    total = anp.dot(upto(len(x)), x - 1)
    return [x - 1, total, total**2]


@problem(*[0.1] * 10)
def trigonometric(x):
    return len(x) - anp.sum(anp.cos(x)) + upto(len(x)) * (1 - anp.cos(x)) - anp.sin(x)


@problem(*[0.5] * 10)
def brown_almost_linear(x):
    return [x[:-1] + anp.sum(x) - len(x) - 1, anp.prod(x) - 1]


@problem(*upto(100) / 101 * (upto(100) / 101 - 1))
def boundary_value(x):
    spacing = 1 / (len(x) + 1)
    return 2 * x - sum(neighbours(x)) + spacing**2 * (x + spacing * upto(len(x)) + 1) ** 3 / 2


@problem(*[-1] * 200)
def broyden_tridiagonal(x):
    before, after = neighbours(x)
    return (3 - 2 * x) * x - before - 2 * after + 1


@problem(*[1] * 5)
def linear_of_rank_one(x):
    return upto(10) * anp.dot(upto(len(x)), x) - 1


@problem(*[1] * 5)
def linear_with_zero_columns(x):
    return np.r_[0, upto(8), 0] * anp.dot(upto(len(x))[1:-1], x[1:-1]) - 1


@problem(*upto(8) / 9)
def chebyquad(x):
    polynomials = [1 + 0 * x, 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(len(polynomials))]
    return [anp.mean(values) - integral for values, integral in zip(polynomials, integrals)][1:]
