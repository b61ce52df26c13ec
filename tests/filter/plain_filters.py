"""The filters written as plainly as possible, with dense matrices and fine grids, to check the compiled ones against.

A model is a function from the day and the compartments to a matrix of the chances of moving from one to another.
"""

import numpy as np
from scipy import integrate, stats


def chances_of(rates):
    """From a matrix of rates with a zero diagonal."""
    total = rates.sum(axis=1)
    return rates * (-np.expm1(-total) / np.where(total > 0, total, 1))[:, None] + np.diag(np.exp(-total))


def over_q(log_chance, functions, mu, sigma):
    """log ∫ chance(q) p(q) dq, and the mean of `functions(q)` under it, by adaptive quadrature."""

    def log_weight(q):
        return log_chance(q) - 0.5 * ((q - mu) / sigma) ** 2

    grid = np.linspace(1e-9, 1, 2001)
    heights = log_weight(grid)
    inside = np.flatnonzero(heights > heights.max() - 40)
    ends = grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, 2000)]
    sums = integrate.cubature(
        lambda q: np.exp(log_weight(q) - heights.max()) * np.hstack([np.ones_like(q), *functions(q)]),
        ends[:1],
        ends[1:],
    ).estimate
    mass = sigma * np.sqrt(2 * np.pi) * np.diff(stats.norm.cdf([0, 1], mu, sigma))[0]
    return np.log(sums[0] / mass) + heights.max(), sums[1:] / sums[0]


def poisson_filter(chances, start, counted, counts, mu, sigma):
    """The log-likelihood of `bounded`, for daily counts of the flow `counted` = (from, to)."""
    mean, total = np.array(start, dtype=float), 0.0
    for day, y in enumerate(counts, start=1):
        flows = mean[:, None] * chances(day, mean)
        if not np.isnan(y):
            expected = flows[counted]
            log_p, (q,) = over_q(lambda q: stats.poisson.logpmf(y, q * expected), lambda q: [q], mu, sigma)  # noqa: B023
            total, flows[counted] = total + log_p, y + (1 - q) * expected
        mean = flows.sum(axis=0)
    return total


def moments_filter(chances, start, counted, counts, mu, sigma, window=1):
    """The log-likelihood of `moments` and the last mean. The state is the compartments, then the counter."""
    size = len(start)
    mean, P = np.append(start, 0.0), np.zeros((size + 1, size + 1))
    P[:size, :size] = np.diag(start) - np.outer(start, start) / sum(start)
    total, day = 0.0, 0
    for y in counts:
        mean[-1] = P[-1] = P[:, -1] = 0
        for _ in range(window):
            day += 1
            mean, P = predicted(lambda x: chances(day, x), counted, mean, P)  # noqa: B023
        if not np.isnan(y):
            log_p, mean, P = corrected(y, mean, P, mu, sigma)
            total += log_p
    return total, mean[:-1]


def predicted(chances, counted, mean, P):
    size = len(mean) - 1

    def step(x):
        flows = x[:-1, None] * chances(x[:-1])
        return np.append(flows.sum(axis=0), x[-1] + flows[counted])

    J = np.column_stack([(step(mean + nudge) - step(mean - nudge)) / 2e-2 for nudge in 1e-2 * np.eye(size + 1)])
    P = J @ P @ J.T
    for source, row in enumerate(chances(mean[:-1])):
        lands = np.vstack([np.eye(size), np.eye(size)[counted[1]] * (source == counted[0])])
        P += mean[source] * lands @ (np.diag(row) - np.outer(row, row)) @ lands.T
    return step(mean), P


def corrected(y, mean, P, mu, sigma):
    expected, raw = mean[-1], P[-1, -1] / mean[-1] - 1
    excess = (raw + np.sqrt(raw**2 + 1e-4)) / 2
    k, V = expected / excess, expected * (1 + excess)

    def rest_and_its_square(q):
        rest = (1 - q) * expected * (k + y) / (k + q * expected)
        return [rest, rest + rest**2 / (k + y) + rest**2]

    log_p, (rest, square) = over_q(
        lambda q: stats.nbinom.logpmf(y, k, k / (k + q * expected)), rest_and_its_square, mu, sigma
    )
    gain = P[:, -1] / V
    change = gain * (y + rest - expected)
    moved = (mean + change + np.hypot(mean + change, np.minimum(change, 0) / 100)) / 2
    return log_p, moved, P - np.outer(gain, gain) * (V - (square - rest**2))
