"""The proposals for a system's noises, which are shifted towards the values that suit the later observations."""

from typing import NamedTuple

from lawpal_stan._description.expressions import ZERO, Expr, select
from lawpal_stan._description.families.special import lgamma, log, log1p, maximum, minimum, sqrt
from lawpal_stan._description.system import Noise
from lawpal_stan._simulation.particle.machine import Op
from lawpal_stan._simulation.particle.tape import RunningSum, Tape

_LEAST_VARIANCE = 1e-24  # of gamma noise, whose shape is one over it
# Gamma noise is guided only between these variances. With less, rounding would swamp the ratio of the two densities.
# With more, a draw can underflow to zero.
_LEAST_GUIDED_VARIANCE, _MOST_GUIDED_VARIANCE = 1e-8, 20.0


class NoiseGuide(NamedTuple):
    """What the guide says of one noise.

    At a distance u from the noise's mean, it multiplies the density by exp(slope u − ½ curvature u²).
    """

    slope: Expr
    curvature: Expr
    guided: Expr  # 1 for a particle that draws from the guided proposal, else 0


def draw_noise(tape: Tape, noise: Noise, variance: Expr, guide: NoiseGuide | None, log_ratio: RunningSum) -> Expr:
    """Draw a noise: from the guided proposal for a particle that follows the guide, and otherwise from the model.

    Either way, `log_ratio` gains the log of the draw's density under the guided proposal over that under the model.
    """
    if noise.distribution == "normal":
        return _normal(tape, sqrt(maximum(variance, 0)), guide, log_ratio)
    return _gamma(tape, maximum(variance, _LEAST_VARIANCE), guide, log_ratio)


def _normal(tape: Tape, sd: Expr, guide: NoiseGuide | None, log_ratio: RunningSum) -> Expr:
    """Draw normal noise. Multiplied by the guide's factor, its density is normal again."""
    z = tape.draw(Op.NORMAL)
    if guide:
        sharpening = maximum(guide.curvature, 0) * sd**2
        centre = guide.slope * sd / (1 + sharpening)
        z = tape.let(select(guide.guided, centre + z / sqrt(1 + sharpening), z))
        log_ratio.add(0.5 * (z**2 - (1 + sharpening) * (z - centre) ** 2 + log1p(sharpening)))
    return tape.let(sd * z)


def _gamma(tape: Tape, variance: Expr, guide: NoiseGuide | None, log_ratio: RunningSum) -> Expr:
    """Draw gamma noise. The guided proposal is gamma too, with its mean where the log of the noise is likeliest."""
    k = 1 / variance  # the model's shape, and its rate
    if not guide:
        return tape.let(tape.draw(Op.GAMMA, k) * variance)
    can_guide = (variance - _LEAST_GUIDED_VARIANCE) * (_MOST_GUIDED_VARIANCE - variance)  # above 0 between them
    c = maximum(guide.curvature, ZERO)
    b = k - guide.slope - c
    # This is the positive root of c m² + b m − k, kept within ten standard deviations of the model's mean.
    mean = minimum(2 * k / (b + sqrt(b**2 + 4 * c * k) + 1e-12 * k), 1 + 10 * sqrt(variance))
    # A larger shape leaves almost no draws near zero. So it rises only slowly until the guide is sharp enough to rule
    # those out. The 4 that says when is a judgement, between a tight proposal and one that covers that tail.
    sharpening = c * mean**2
    shape = k + sharpening**2 / (sharpening + 4)
    rate, is_guided = shape / mean, guide.guided * can_guide
    xi = tape.let(tape.draw(Op.GAMMA, select(is_guided, shape, k)) / select(is_guided, rate, k))
    normalizers = shape * log(rate) - lgamma(shape) - (k * log(k) - lgamma(k))
    log_ratio.add(select(can_guide, (shape - k) * log(xi) - (rate - k) * xi + normalizers, 0))
    return xi
