// Random vectors, matrices and arrays of counts.

array[] int bernoulli_logit_glm_rng(matrix x, vector alpha, vector beta) {
  check_match(cols(x), rows(beta), "the numbers of predictors and of weights");
  check_match(rows(x), rows(alpha), "the numbers of rows and of intercepts");
  return bernoulli_logit_rng(alpha + x * beta);
}

array[] int bernoulli_logit_glm_rng(row_vector x, vector alpha, vector beta) {
  return bernoulli_logit_glm_rng(to_matrix(x), alpha, beta);
}

// Each count is binomial, given those before it.
array[] int multinomial_rng(vector theta, int trials) {
  check_simplex(theta, "the vector of probabilities");
  check(trials >= 0, "the number of trials is ", trials, ", but must be at least 0");
  vector[rows(theta)] tails = reverse(cumulative_sum(reverse(theta)));
  array[rows(theta)] int counts;
  int left = trials;
  for (k in 1:rows(theta)) {
    counts[k] = binomial_rng(left, theta[k] / fmax(tails[k], 1e-300));
    left -= counts[k];
  }
  return counts;
}

array[] int multinomial_logit_rng(vector gamma, int trials) {
  check_finite(gamma, "the vector of log odds");
  return multinomial_rng(softmax(gamma), trials);
}

array[] int dirichlet_multinomial_rng(vector alpha, int trials) {
  check_positive(alpha, "the vector of prior counts");
  return multinomial_rng(dirichlet_rng(alpha), trials);
}

// for NORMAL in multi_normal multi_normal_cholesky
array[] vector NORMAL_rng(array[] vector mu, matrix S) {
  array[size(mu)] vector[rows(S)] y;
  for (n in 1:size(mu)) {
    y[n] = NORMAL_rng(mu[n], S);
  }
  return y;
}

vector multi_student_t_cholesky_rng(real nu, vector mu, matrix L) {
  check_positive(nu, "the number of degrees of freedom");
  check_finite(mu, "the location");
  check_square(L, "the scale");
  check_match(rows(L), rows(mu), "the rows of the scale and of the location");
  check(is_cholesky_factor(L), "the scale is not a Cholesky factor");
  vector[rows(L)] z = to_vector(normal_rng(rep_vector(0, rows(L)), 1));
  return mu + sqrt(nu / chi_square_rng(nu)) * (L * z);
}

array[] vector multi_student_t_cholesky_rng(real nu, array[] vector mu, matrix L) {
  array[size(mu)] vector[rows(L)] y;
  for (n in 1:size(mu)) {
    y[n] = multi_student_t_cholesky_rng(nu, mu[n], L);
  }
  return y;
}

vector multi_student_t_rng(real nu, vector mu, matrix Sigma) {
  return multi_student_t_cholesky_rng(nu, mu, cholesky_decompose(Sigma));
}

array[] vector multi_student_t_rng(real nu, array[] vector mu, matrix Sigma) {
  return multi_student_t_cholesky_rng(nu, mu, cholesky_decompose(Sigma));
}

// Bartlett's triangle B. If the degrees of freedom fall down its diagonal, B B' is a standard
// Wishart matrix. If they rise, B' B is.
matrix bartlett_rng(real nu, matrix L, int is_rising) {
  int n = rows(L);
  check_square(L, "the scale");
  check(nu > n - 1, "the number of degrees of freedom is ", nu, ", but must be above ", n - 1);
  check(is_cholesky_factor(L), "the scale is not a Cholesky factor");
  matrix[n, n] B = rep_matrix(0, n, n);
  for (j in 1:n) {
    B[j, j] = sqrt(chi_square_rng(nu - (is_rising ? n - j : j - 1)));
    for (i in j + 1:n) {
      B[i, j] = normal_rng(0, 1);
    }
  }
  return B;
}

matrix wishart_cholesky_rng(real nu, matrix L) {
  return L * bartlett_rng(nu, L, 0);
}

matrix inv_wishart_cholesky_rng(real nu, matrix L) {
  return mdivide_right_tri_low(L, bartlett_rng(nu, L, 1));
}

// for WISHART in wishart inv_wishart
matrix WISHART_rng(real nu, matrix Sigma) {
  return multiply_lower_tri_self_transpose(WISHART_cholesky_rng(nu, cholesky_decompose(Sigma)));
}

// The vine method of Lewandowski, Kurowicka and Joe (2009): independent partial correlations.
matrix lkj_corr_cholesky_rng(int n, real eta) {
  check_positive(eta, "the shape");
  matrix[n, n] L = rep_matrix(0, n, n);
  for (i in 1:n) {
    real left = 1;
    for (j in 1:i - 1) {
      real shape = eta + 0.5 * (n - 1 - j);
      real u = beta_rng(shape, shape);
      L[i, j] = (2 * u - 1) * sqrt(left);
      left *= 4 * u * (1 - u);
    }
    L[i, i] = sqrt(left);
  }
  return L;
}

matrix lkj_corr_rng(int n, real eta) {
  return multiply_lower_tri_self_transpose(lkj_corr_cholesky_rng(n, eta));
}
