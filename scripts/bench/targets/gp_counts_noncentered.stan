// Counts over a latent Gaussian process, written as its Cholesky factor times white noise.
data {
  int<lower=1> N;
  array[N] real x;
  array[N] int<lower=0> y;
}
parameters {
  real intercept;
  real<lower=0> amplitude;
  real<lower=0> length_scale;
  vector[N] z;
}
transformed parameters {
  vector[N] f;
  {
    matrix[N, N] K = add_diag(gp_exp_quad_cov(x, amplitude, length_scale), 1e-6);
    f = cholesky_decompose(K) * z;
  }
}
model {
  intercept ~ normal(0, 3);
  amplitude ~ normal(0, 2);
  length_scale ~ inv_gamma(5, 8);
  z ~ std_normal();
  y ~ poisson_log(intercept + f);
}
