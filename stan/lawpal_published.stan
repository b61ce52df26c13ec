// The `published` observation step: the paper's Laplace approximation, in which q is not confined to [0, 1].
// It reproduces the paper's results, and is wrong where q nears 1 or the count is zero. Prefer lawpal_step.

/** The most probable reporting probability, given y. It can exceed 1. */
real lawpal_inner_published_reporting(int y, real Lambda, real mu, real sigma) {
  if (y == 0) {
    return fmax(mu - Lambda * square(sigma), 0);
  }
  return lawpal_inner_mode(y, Lambda, mu, square(sigma));
}

/**
 * Scores one count and gives the filter's correction, as the paper does.
 *
 * @return [log probability of y, expected number of events given y]
 */
vector lawpal_published_step(int y, real Lambda, real mu, real sigma) {
  if (y < 0) {
    reject("A count cannot be negative, but y is ", y);
  }
  real spread = lawpal_inner_spread(mu, sigma);
  real q = lawpal_inner_published_reporting(y, Lambda, mu, spread);
  real reports = q * Lambda;
  real log_p = -reports - 0.5 * square((q - mu) / spread);
  if (y > 0) {
    // The last term is log(s / sigma), where s is the Laplace standard deviation.
    log_p += y * log(reports) - lgamma(y + 1.0) - 0.5 * log1p(y * square(spread / q));
  }
  return [log_p, y + Lambda - reports]';
}

/** The log probability of y, as the paper approximates it. */
real lawpal_published_lpmf(int y, real Lambda, real mu, real sigma) {
  return lawpal_published_step(y, Lambda, mu, sigma)[1];
}
