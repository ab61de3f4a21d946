// A linear regression with the Bayesian lasso's prior, as a non-centred scale mixture of normals.
data {
  int<lower=1> N;
  int<lower=1> K;
  matrix[N, K] X;
  vector[N] y;
}
parameters {
  real intercept;
  real<lower=0> sigma;
  real<lower=0> global_scale;
  vector<lower=0>[K] local_variance;
  vector[K] z;
}
transformed parameters {
  vector[K] beta = global_scale * sqrt(local_variance) .* z;
}
model {
  intercept ~ normal(0, 5);
  sigma ~ lognormal(0, 0.3);
  global_scale ~ normal(0, 1);
  local_variance ~ exponential(1);
  z ~ std_normal();
  y ~ normal_id_glm(X, intercept, beta, sigma);
}
