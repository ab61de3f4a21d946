// Labels over a latent Gaussian process.
data {
  int<lower=1> N;
  array[N] real x;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  real intercept;
  real<lower=0> amplitude;
  real<lower=0> length_scale;
  vector[N] f;
}
model {
  matrix[N, N] K = add_diag(gp_matern32_cov(x, amplitude, length_scale), 1e-6);
  intercept ~ normal(0, 3);
  amplitude ~ normal(0, 2);
  length_scale ~ inv_gamma(5, 8);
  f ~ multi_normal_cholesky(rep_vector(0, N), cholesky_decompose(K));
  y ~ bernoulli_logit(intercept + f);
}
