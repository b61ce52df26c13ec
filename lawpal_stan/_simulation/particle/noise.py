"""Draws of a system's noises, which lean towards what the later observations ask of them."""

from typing import NamedTuple

from lawpal_stan._description.expressions import ZERO, Expr, select
from lawpal_stan._description.families.special import lgamma, log, log1p, maximum, minimum, sqrt
from lawpal_stan._description.system import Noise
from lawpal_stan._simulation.particle.machine import Op
from lawpal_stan._simulation.particle.tape import Tape, Total

_LEAST_VARIANCE = 1e-24  # of gamma noise, whose shape is one over it
# With less variance, rounding would swamp a ratio of gamma densities. With more, a draw can underflow to zero.
_NARROWEST, _WIDEST = 1e-8, 20.0


class Pull(NamedTuple):
    """The guide would multiply the density of a noise u away from its mean by exp(slope u − ½ curvature u²)."""

    slope: Expr
    curvature: Expr
    guided: Expr  # 1 where the particle follows it


def draw_noise(tape: Tape, noise: Noise, variance: Expr, pull: Pull | None, log_ratio: Total) -> Expr:
    """`log_ratio` gains the log of the guided density of the draw over the model's."""
    if noise.distribution == "normal":
        return _normal(tape, sqrt(maximum(variance, 0)), pull, log_ratio)
    return _gamma(tape, maximum(variance, _LEAST_VARIANCE), pull, log_ratio)


def _normal(tape: Tape, sd: Expr, pull: Pull | None, log_ratio: Total) -> Expr:
    z = tape.draw(Op.NORMAL)
    if pull:
        sharpening = maximum(pull.curvature, 0) * sd**2
        centre = pull.slope * sd / (1 + sharpening)
        z = tape.let(select(pull.guided, centre + z / sqrt(1 + sharpening), z))
        log_ratio.add(0.5 * (z**2 - (1 + sharpening) * (z - centre) ** 2 + log1p(sharpening)))
    return tape.let(sd * z)


def _gamma(tape: Tape, variance: Expr, pull: Pull | None, log_ratio: Total) -> Expr:
    """The guided draw is gamma too, with its mean at the mode of the log of the noise."""
    k = 1 / variance
    if not pull:
        return tape.let(tape.draw(Op.GAMMA, k) * variance)
    able = (variance - _NARROWEST) * (_WIDEST - variance)
    c = maximum(pull.curvature, ZERO)
    b = k - pull.slope - c
    mean = minimum(2 * k / (b + sqrt(b**2 + 4 * c * k) + 1e-12 * k), 1 + 10 * sqrt(variance))
    # A larger shape has almost no draws near zero, so it waits until the pull rules those out.
    sharpening = c * mean**2
    shape = k + sharpening**2 / (sharpening + 4)
    rate, follows = shape / mean, pull.guided * able
    xi = tape.let(tape.draw(Op.GAMMA, select(follows, shape, k)) / select(follows, rate, k))
    normalizers = shape * log(rate) - lgamma(shape) - (k * log(k) - lgamma(k))
    log_ratio.add(select(able, (shape - k) * log(xi) - (rate - k) * xi + normalizers, 0))
    return xi
