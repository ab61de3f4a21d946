// A non-centred Gaussian process seen with noise.
data {
  int<lower=1> N;
  array[N] real x;
  vector[N] y;
  real span, unit;
}
parameters {
  real<lower=0> rho, alpha, sigma;
  vector[N] z;
}
transformed parameters {
  vector[N] f = alpha * (cholesky_decompose(add_diag(gp_exp_quad_cov(x, 1.0, rho), 1e-6)) * z);
}
model {
  rho ~ inv_gamma(5, span);
  alpha ~ normal(0, 2 * unit);
  sigma ~ normal(0, unit);
  z ~ std_normal();
  y ~ normal(f, sigma);
}
