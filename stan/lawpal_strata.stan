// Functions for a filter that keeps the covariance of every pair of states in every pair of strata. Each state or move
// takes one row for each stratum, and those rows lie together.

/** The matrix that does what `single` does, in each of n strata separately. */
matrix lawpal_in_each_stratum(matrix single, int n) {
  matrix[rows(single) * n, cols(single) * n] result = rep_matrix(0, rows(single) * n, cols(single) * n);
  for (i in 1:rows(single)) {
    for (j in 1:cols(single)) {
      for (k in 1:n) {
        result[(i - 1) * n + k, (j - 1) * n + k] = single[i, j];
      }
    }
  }
  return result;
}

/** The covariance with zeros in some rows and the same columns, as when a counter is emptied. */
matrix lawpal_forget(matrix covariance, array[] int emptied) {
  vector[rows(covariance)] kept = rep_vector(1, rows(covariance));
  kept[emptied] = rep_vector(0, size(emptied));
  return covariance .* (kept * kept');
}

/**
 * The means after a transfer. `source` and `arrival` are the rows of two states. Each person in source[j] goes to
 * arrival[k] with probability[k, j], or else leaves the model.
 */
vector lawpal_transfer(vector state, array[] int source, array[] int arrival, matrix probability) {
  vector[rows(state)] next = state;
  next[arrival] = state[arrival] + probability * state[source];
  next[source] = rep_vector(0, size(source));
  return next;
}

/** The covariance after a transfer, from the means before it. Each stratum's travellers split as a multinomial. */
matrix lawpal_transfer_covariance(matrix covariance, vector state, array[] int source, array[] int arrival,
                                  matrix probability) {
  matrix[rows(state), rows(state)] next = covariance;
  matrix[size(arrival), size(arrival)] splitting
      = diag_matrix(probability * state[source]) - diag_post_multiply(probability, state[source]) * probability';
  next[arrival] = covariance[arrival] + probability * covariance[source];
  next[source] = rep_matrix(0, size(source), rows(state));
  next[:, arrival] = next[:, arrival] + next[:, source] * probability';
  next[:, source] = rep_matrix(0, rows(state), size(source));
  next[arrival, arrival] = next[arrival, arrival] + splitting;
  return next;
}
