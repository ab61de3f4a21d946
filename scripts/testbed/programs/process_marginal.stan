// A Gaussian process with the function integrated out.
data {
  int<lower=1> N;
  array[N] real x;
  vector[N] y;
  real span, unit;
}
parameters {
  real<lower=0> rho, alpha, sigma;
}
model {
  matrix[N, N] K = add_diag(gp_exp_quad_cov(x, alpha, rho), square(sigma));
  rho ~ inv_gamma(5, span);
  alpha ~ normal(0, 2 * unit);
  sigma ~ normal(0, unit);
  y ~ multi_normal_cholesky(rep_vector(0, N), cholesky_decompose(K));
}
