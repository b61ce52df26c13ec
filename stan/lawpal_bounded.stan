// The `bounded` observation step: Poisson(y | q Lambda), integrated over q in [0, 1].

/**
 * The integral over q, by quadrature in u = sqrt(q). lawpal_quadrature.stan explains the window and the nodes.
 *
 * @return [log probability of y, expected q given y]
 */
vector lawpal_inner_integral(int y, real Lambda, real mu, real sigma) {
  if (y < 0) {
    reject("A count cannot be negative, but y is ", y);
  }
  real spread = lawpal_inner_spread(mu, sigma);
  real variance = square(spread);
  vector[2] window = lawpal_inner_window(y, Lambda, mu, variance, 6, 1);
  real width = window[2] - window[1];
  vector[8] u = window[1] + width * lawpal_inner_nodes_8();
  vector[8] q = square(u);
  vector[8] log_weight = (2.0 * y + 1) * log(u) - Lambda * q - (0.5 / variance) * square(q - mu)
                         + log(2 * lawpal_inner_weights_8());
  real peak = max(log_weight);  // With log_sum_exp, a count of millions would cost the gradient most of its digits.
  vector[8] weight = exp(log_weight - peak);
  real total = sum(weight);
  real log_p = peak + log(total * width / lawpal_inner_normalizer(mu, spread));
  if (y > 0) {
    log_p += y * log(Lambda) - lgamma(y + 1.0);
  }
  return [log_p, dot_product(weight, q) / total]';
}

/** The log probability of y reports of a Poisson(Lambda) number of events. */
real lawpal_lpmf(int y, real Lambda, real mu, real sigma) {
  return lawpal_inner_integral(y, Lambda, mu, sigma)[1];
}

/** The expected reporting probability, given y. */
real lawpal_reporting_mean(int y, real Lambda, real mu, real sigma) {
  return lawpal_inner_integral(y, Lambda, mu, sigma)[2];
}

/**
 * Scores one count and gives the filter's correction, both from a single integral.
 *
 * @return [log probability of y, expected number of events given y]
 */
vector lawpal_step(int y, real Lambda, real mu, real sigma) {
  vector[2] integral = lawpal_inner_integral(y, Lambda, mu, sigma);
  return [integral[1], y + (1 - integral[2]) * Lambda]';
}
