// Estimates with known errors, as in a meta-analysis. The effects are non-centred.
data {
  int<lower=1> J;
  vector[J] y, se;
  real unit;
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[J] z;
}
transformed parameters {
  vector[J] theta = mu + tau * z;
}
model {
  mu ~ normal(0, 10 * unit);
  tau ~ cauchy(0, unit);
  z ~ std_normal();
  y ~ normal(theta, se);
}
