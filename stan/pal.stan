// PAL: the Poisson approximate likelihood, for a reporting probability that is the same in every period.

/** The log probability of y reports of a Poisson(Lambda) number of events, each reported with probability mu. */
real pal_lpmf(int y, real Lambda, real mu) {
  if (y == 0) {
    return -mu * Lambda;  // poisson_lpmf has no gradient where nothing is expected.
  }
  return poisson_lpmf(y | mu * Lambda);
}

/**
 * Scores one count and gives the filter's correction, under PAL.
 *
 * @return [log probability of y, expected number of events given y]
 */
vector pal_step(int y, real Lambda, real mu) {
  return [pal_lpmf(y | Lambda, mu), y + (1 - mu) * Lambda]';
}

/** A count drawn from pal_lpmf. */
int pal_rng(real Lambda, real mu) {
  return poisson_rng(mu * Lambda);
}
