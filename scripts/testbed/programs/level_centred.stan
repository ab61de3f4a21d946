// A random walk seen with noise. The states are centred.
data {
  int<lower=2> T;
  vector[T] y;
  real unit;
}
parameters {
  real<lower=0> tau, sigma;
  vector[T] state;
}
model {
  tau ~ normal(0, unit);
  sigma ~ gamma(3, 3 / unit);
  state[1] ~ normal(0, 10 * unit);
  state[2 : T] ~ normal(state[1 : T - 1], tau);
  y ~ normal(state, sigma);
}
