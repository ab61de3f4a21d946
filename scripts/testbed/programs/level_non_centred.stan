// A random walk seen with noise. Its steps are non-centred.
data {
  int<lower=2> T;
  vector[T] y;
  real unit;
}
parameters {
  real<lower=0> tau, sigma;
  real start;
  vector[T - 1] z;
}
transformed parameters {
  vector[T] state = cumulative_sum(append_row(start, tau * z));
}
model {
  tau ~ normal(0, unit);
  sigma ~ gamma(3, 3 / unit);
  start ~ normal(0, 10 * unit);
  z ~ std_normal();
  y ~ normal(state, sigma);
}
