// A Gaussian process of a slow and a fast part, with its values integrated out.
data {
  int<lower=1> N;
  array[N] real x;
  vector[N] y;
}
parameters {
  real intercept;
  vector<lower=0>[2] amplitude;
  vector<lower=0>[2] length_scale;
  real<lower=0> sigma;
}
model {
  matrix[N, N] K = gp_exp_quad_cov(x, amplitude[1], length_scale[1])
                   + gp_exp_quad_cov(x, amplitude[2], length_scale[2]);
  intercept ~ normal(0, 3);
  amplitude ~ normal(0, 2);
  length_scale ~ lognormal(log([4, 0.4]), 0.5);
  sigma ~ normal(0, 1);
  y ~ multi_normal_cholesky(rep_vector(intercept, N), cholesky_decompose(add_diag(K, square(sigma))));
}
