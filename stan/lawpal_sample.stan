// Positives out of those tested, for the `moments` filter. The signal is the share who would test positive.
// Each step returns [log probability of y, shift, shrink], which lawpal_update.stan explains.

/** x, but no nearer than 1e-12 to 0 or 1, where a beta distribution is undefined. */
real lawpal_inner_inside(real x) {
  return fmin(fmax(x, 1e-12), 1 - 1e-12);
}

/**
 * The step for one sample. Its own share of positives is taken to be beta, so the count is beta-binomial.
 *
 * @param correlation between two people in the sample, given the state
 */
vector lawpal_inner_sample_step(int y, real share, real V, real tested, real correlation) {
  if (y < 0) {
    reject("A count cannot be negative, but y is ", y);
  }
  real p = lawpal_inner_inside(share);
  real most = p * (1 - p);
  real from_state = lawpal_inner_inside(V / most);
  real relative = from_state + (1 - from_state) * correlation;
  real k = 1 / relative - 1;
  real log_p = lgamma(tested + 1) - lgamma(y + 1.0) - lgamma(tested - y + 1)
               + lawpal_inner_log_rising(k * p, y) + lawpal_inner_log_rising(k * (1 - p), tested - y)
               - lawpal_inner_log_rising(k, tested);
  real p_given = (k * p + y) / (k + tested);
  return lawpal_inner_regression(log_p, p, relative * most, p_given, p_given * (1 - p_given) / (k + tested + 1));
}

/** The step for y positives among people who are drawn at random. */
vector lawpal_sample_step(int y, real share, real V, real tested) {
  return lawpal_inner_sample_step(y, share, V, tested, 0.0);
}

/** The step for a sample that has a share of its own, drawn from beta(k * share, k * (1 - share)). */
vector lawpal_dispersed_sample_step(int y, real share, real V, real tested, real k) {
  // With 1 in place of 1.0, CmdStan 2.27 would divide integers when k is given as one.
  return lawpal_inner_sample_step(y, share, V, tested, 1 / (k + 1.0));
}
