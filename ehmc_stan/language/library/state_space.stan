// Hidden Markov models, by the scaled forward and backward recursions (Rabiner 1989), and the
// dynamic linear model, by Kalman's filter.

// Give the densities of each observation, divided by their sum so that they cannot all underflow.
matrix relative_densities(matrix log_omega, matrix Gamma, vector rho) {
  check_square(Gamma, "the transition matrix");
  check_match(rows(Gamma), rows(log_omega), "the rows of the transitions and of the log densities");
  check_match(rows(Gamma), rows(rho), "the rows of the transitions and of the first state");
  check_simplex(rho, "the initial distribution");
  for (k in 1:rows(Gamma)) {
    row_vector[cols(Gamma)] moves = Gamma[k];
    check_simplex(moves, "a row of the transition matrix");
  }
  matrix[rows(log_omega), cols(log_omega)] omega;
  for (n in 1:cols(log_omega)) {
    omega[:, n] = softmax(log_omega[:, n]);
  }
  return omega;
}

real hmm_marginal(matrix log_omega, matrix Gamma, vector rho) {
  matrix[rows(log_omega), cols(log_omega)] omega = relative_densities(log_omega, Gamma, rho);
  matrix[cols(Gamma), rows(Gamma)] transition = Gamma';
  vector[rows(rho)] predicted = rho;
  real total = 0;
  for (n in 1:cols(omega)) {
    vector[rows(rho)] joint = predicted .* omega[:, n];
    real mass = sum(joint);
    total += log(mass) + log_sum_exp(log_omega[:, n]);
    predicted = transition * (joint / mass);
  }
  return total;
}

// Column n is the distribution of state n, given the first n observations.
matrix filtered_states(matrix omega, matrix Gamma, vector rho) {
  matrix[rows(omega), cols(omega)] filtered;
  vector[rows(rho)] predicted = rho;
  for (n in 1:cols(omega)) {
    vector[rows(rho)] joint = predicted .* omega[:, n];
    filtered[:, n] = joint / sum(joint);
    predicted = Gamma' * filtered[:, n];
  }
  return filtered;
}

matrix hmm_hidden_state_prob(matrix log_omega, matrix Gamma, vector rho) {
  matrix[rows(log_omega), cols(log_omega)] omega = relative_densities(log_omega, Gamma, rho);
  matrix[rows(omega), cols(omega)] states = filtered_states(omega, Gamma, rho);
  vector[rows(rho)] future = rep_vector(1, rows(rho));
  for (back in 1:cols(omega) - 1) {
    int n = cols(omega) - back;
    future = Gamma * (omega[:, n + 1] .* future);
    future /= sum(future);
    states[:, n] = states[:, n] .* future / dot_product(states[:, n], future);
  }
  return states;
}

array[] int hmm_latent_rng(matrix log_omega, matrix Gamma, vector rho) {
  matrix[rows(log_omega), cols(log_omega)] omega = relative_densities(log_omega, Gamma, rho);
  matrix[rows(omega), cols(omega)] filtered = filtered_states(omega, Gamma, rho);
  vector[rows(rho)] future = rep_vector(1, rows(rho));
  array[cols(omega)] int path;
  for (back in 1:cols(omega)) {
    int n = cols(omega) + 1 - back;
    path[n] = categorical_rng(filtered[:, n] .* future / dot_product(filtered[:, n], future));
    future = Gamma[:, path[n]];
  }
  return path;
}

real gaussian_dlm_obs_lpdf(matrix y, matrix F, matrix G, matrix V, matrix W, vector m0, matrix C0) {
  int r = rows(y);
  int n = rows(G);
  check_square(G, "G");
  check_square(V, "V");
  check_square(W, "W");
  check_square(C0, "C0");
  check_match(rows(F), n, "the rows of F and of G");
  check_match(rows(W), n, "the rows of W and of G");
  check_match(rows(m0), n, "the rows of m0 and of G");
  check_match(rows(C0), n, "the rows of C0 and of G");
  check_match(cols(F), r, "the columns of F and the rows of y");
  check_match(rows(V), r, "the rows of V and of y");
  check_finite(y, "y");
  check_finite(F, "F");
  check_finite(G, "G");
  check_finite(m0, "m0");
  check(is_covariance(V), "V is not symmetric and positive semidefinite");
  check(is_covariance(W), "W is not symmetric and positive semidefinite");
  check(is_covariance(C0), "C0 is not symmetric and positive semidefinite");
  vector[n] m = m0;
  matrix[n, n] C = C0;
  real total = 0;
  for (time in 1:cols(y)) {
    vector[n] a = G * m;
    matrix[n, n] R = symmetric_part(G * C * G' + W);
    matrix[r, n] cross = F' * R;
    matrix[r, r] L = cholesky_decompose(symmetric_part(cross * F + V));
    matrix[r, n] gain = mdivide_left_tri_low(L, cross);
    vector[r] innovation = y[:, time] - F' * a;
    total += multi_normal_cholesky_lupdf(innovation | rep_vector(0, r), L);
    m = a + gain' * mdivide_left_tri_low(L, innovation);
    C = R - crossprod(gain);
  }
  return total;
}

real gaussian_dlm_obs_lpdf(matrix y, matrix F, matrix G, vector V, matrix W, vector m0, matrix C0) {
  return gaussian_dlm_obs_lupdf(y | F, G, diag_matrix(V), W, m0, C0);
}

// An eigenvalue of zero may be computed as a rounding error below it.
int is_covariance(matrix A) {
  return is_symmetric(A) && eigenvalues_sym(symmetric_part(A))[1] >= -1e-12 * sum(abs(A));
}
