// Quantities that change with time.

/**
 * 1 if x is zero or more, else 0.
 *
 * It is written without an `if`, because a branch inside a filter's loop can make the embedded engine lose a gradient.
 */
real lawpal_indicator(real x) {
  return 1 + floor(fmin(fmax(x, -1.0), 0.0));
}

/** lawpal_indicator, for each element. */
vector lawpal_indicator_each(vector x) {
  return 1 + floor(fmin(fmax(x, -1.0), 0.0));
}

/**
 * A path that blends a few knots at each step, as a random walk, a spline or a weekday effect does.
 *
 * @return for each step s, the sum over j of weight[j, s] * knots[index[j, s]]
 */
vector lawpal_blend(vector knots, array[,] int index, array[] vector weight) {
  vector[rows(weight[1])] path = weight[1] .* knots[index[1]];
  for (j in 2:size(weight)) {
    path += weight[j] .* knots[index[j]];
  }
  return path;
}
