// Steps of the `moments` filter for measurements, such as a concentration in wastewater, whose mean is the signal.
// Each returns [log density of y, shift, shrink], which lawpal_update.stan explains.

/** The log density of a normal at some distance from its mean. */
real lawpal_inner_log_normal_density(real gap, real variance) {
  return -0.5 * (square(gap) / variance + log(2 * pi() * variance));
}

/** The Kalman filter's update, for y ~ normal(signal, sigma). */
vector lawpal_normal_step(real y, real signal, real V, real sigma) {
  real total = fmax(V, 0.0) + square(sigma);
  return [lawpal_inner_log_normal_density(y - signal, total), (y - signal) / total, 1 / total]';
}

/** The update for a lognormal y, whose log has the standard deviation sigma. The signal is taken to be lognormal. */
vector lawpal_lognormal_step(real y, real signal, real V, real sigma) {
  real level = fmax(signal, 0.0) + 1e-30;
  real spread = log1p(fmax(V, 0.0) / square(level)) + 1e-12;  // the variance of the log of the signal
  real total = spread + square(sigma);
  real gap = log(y) - log(level) + 0.5 * total;
  real gain = spread / total;
  real level_given = level * exp(gain * (gap - 0.5 * spread));
  return lawpal_inner_regression(lawpal_inner_log_normal_density(gap, total) - log(y), level,
                                 square(level) * expm1(spread), level_given,
                                 square(level_given) * expm1(gain * square(sigma)));
}

/** The log of the standard normal's probability above x, plus log(2 pi) / 2, by a continued fraction, for x >= 4. */
real lawpal_inner_log_normal_tail(real x) {
  real fraction = x;
  for (k in 1:24) {
    fraction = x + (25 - k) / fraction;
  }
  return -0.5 * square(x) - log(fraction);
}

/** log Phi(x), with an accurate derivative however far below zero x is. fmax changes the formula without a branch. */
real lawpal_inner_log_normal_cdf(real x) {
  return log(0.5 + 0.5 * erf(fmax(x, -4.0) / sqrt(2.0)))
         + (lawpal_inner_log_normal_tail(fmax(-x, 4.0)) - lawpal_inner_log_normal_tail(4.0));
}

/** As lawpal_normal_step, where a y at or below the limit of detection says only that the measurement was no higher. */
vector lawpal_censored_normal_step(real y, real signal, real V, real sigma, real limit) {
  if (y > limit * (1 + 1e-9)) {
    return lawpal_normal_step(y, signal, V, sigma);
  } else {
    real total = fmax(V, 0.0) + square(sigma);
    real margin = (limit - signal) / sqrt(total);
    real log_p = lawpal_inner_log_normal_cdf(margin);
    real hazard = exp(lawpal_inner_log_normal_density(margin, 1.0) - log_p);  // the inverse Mills ratio
    return [log_p, -hazard / sqrt(total), hazard * (hazard + margin) / total]';
  }
}

/**
 * The same for lawpal_lognormal_step. Each moment of the signal, given that y is below the limit, is its moment before
 * times a ratio of two normal probabilities.
 */
vector lawpal_censored_lognormal_step(real y, real signal, real V, real sigma, real limit) {
  if (y > limit * (1 + 1e-9)) {
    return lawpal_lognormal_step(y, signal, V, sigma);
  } else {
    real level = fmax(signal, 0.0) + 1e-30;
    real spread = log1p(fmax(V, 0.0) / square(level)) + 1e-12;  // the variance of the log of the signal
    real total = spread + square(sigma);
    real margin = (log(limit) - log(level) + 0.5 * total) / sqrt(total);
    real log_p = lawpal_inner_log_normal_cdf(margin);
    real log_first = lawpal_inner_log_normal_cdf(margin - spread / sqrt(total));
    real log_second = lawpal_inner_log_normal_cdf(margin - 2 * spread / sqrt(total));
    real level_given = level * exp(log_first - log_p);
    return lawpal_inner_regression(log_p, level, square(level) * expm1(spread), level_given,
                                   square(level_given) * expm1(spread + log_second - 2 * log_first + log_p));
  }
}
