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
