// The limits and the Gauss-Legendre rules for integrating over the reporting probability q.
//
// The integrals are taken over u = sqrt(q), in which the integrand is close to Gaussian even for a count of zero.
// Nothing here branches on a parameter, so the embedded engine can compile it into straight-line code.

/**
 * The q > 0 that maximises a log(q) - q Lambda - (q - mu)^2 / (2 variance), for a > 0.
 *
 * It is the positive root of a quadratic, written so that nothing cancels whatever the sign of b.
 */
real lawpal_inner_mode(real a, real Lambda, real mu, real variance) {
  real b = mu - Lambda * variance;
  real b_plus = fmax(b, 0);
  real product = 2 * a * variance;
  return b_plus + product / (sqrt(square(b) + 2 * product) + 2 * b_plus - b);
}

/**
 * The interval of u outside which the integrand of the count y is negligible.
 *
 * @param drop  how far the log integrand has fallen from its peak at the ends
 * @param widen how much longer the upper tail of the count's likelihood is than a Poisson one's
 * @return [lower end, upper end], inside [0, 1]
 */
vector lawpal_inner_window(real y, real Lambda, real mu, real variance, real drop, real widen) {
  real a = y + 0.5;
  real q = fmin(lawpal_inner_mode(a, Lambda, mu, variance), 1);
  real u = sqrt(q);
  // Half the slope of the log integrand at its peak, which is zero unless the peak is at q = 1.
  real slope = fmax(a - Lambda - (1 - mu) / variance, 0);
  real from_count = a / q;
  real from_prior = q / variance;
  real curvature = from_count + from_prior;  // a quarter of the curvature of the log integrand
  real reach = drop / (slope + sqrt(square(slope) + 2 * drop * curvature));
  real above = sqrt(0.5 * drop / (from_count / square(widen) + from_prior));
  return [fmax(u - reach - u * square(reach) / (variance * curvature), 0), fmin(u + above, 1)]';
}

/** The nodes of the 8-point Gauss-Legendre rule on [0, 1]. */
vector lawpal_inner_nodes_8() {
  return [
    0.019855071751231912, 0.10166676129318664, 0.2372337950418355, 0.40828267875217511,
    0.59171732124782483, 0.7627662049581645, 0.89833323870681336, 0.98014492824876809]';
}

/** The weights that go with lawpal_inner_nodes_8. */
vector lawpal_inner_weights_8() {
  return [
    0.050614268145188532, 0.11119051722668721, 0.15685332293894344, 0.18134189168918083,
    0.18134189168918083, 0.15685332293894344, 0.11119051722668721, 0.050614268145188532]';
}

/** The nodes of the 10-point Gauss-Legendre rule on [0, 1]. */
vector lawpal_inner_nodes_10() {
  return [
    0.013046735741414128, 0.067468316655507732, 0.16029521585048778, 0.28330230293537639,
    0.42556283050918442, 0.57443716949081558, 0.71669769706462361, 0.83970478414951222,
    0.93253168334449232, 0.98695326425858587]';
}

/** The weights that go with lawpal_inner_nodes_10. */
vector lawpal_inner_weights_10() {
  return [
    0.033335672154344069, 0.074725674575290196, 0.10954318125799101, 0.13463335965499826,
    0.14776211235737641, 0.14776211235737641, 0.13463335965499826, 0.10954318125799101,
    0.074725674575290196, 0.033335672154344069]';
}
