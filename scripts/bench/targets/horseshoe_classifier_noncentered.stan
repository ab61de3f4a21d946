// A classifier with the regularized horseshoe prior, with standardized coefficients.
data {
  int<lower=1> N;
  int<lower=1> K;
  matrix[N, K] X;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  real intercept;
  real<lower=0> global_scale;
  vector<lower=0>[K] local_scale;
  vector[K] z;
}
transformed parameters {
  vector[K] scales;
  for (k in 1 : K) {
    scales[k] = inv_sqrt(inv_square(global_scale * local_scale[k]) + inv_square(2.5));
  }
  vector[K] beta = scales .* z;
}
model {
  intercept ~ normal(0, 3);
  global_scale ~ student_t(3, 0, 10 / (K * sqrt(N)));
  local_scale ~ cauchy(0, 1);
  z ~ std_normal();
  y ~ bernoulli_logit_glm(X, intercept, beta);
}
