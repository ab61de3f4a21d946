// A stationary AR(1) process seen with noise. The states are centred.
data {
  int<lower=2> T;
  vector[T] y;
  real unit;
}
parameters {
  real<lower=0> tau, sigma;
  real<lower=-1, upper=1> rho;
  vector[T] state;
}
model {
  tau ~ normal(0, unit);
  sigma ~ gamma(3, 3 / unit);
  rho ~ normal(0.5, 0.5);
  state[1] ~ normal(0, tau / sqrt(1 - square(rho)));
  for (t in 2 : T) {
    state[t] ~ normal(rho * state[t - 1], tau);
  }
  y ~ normal(state, sigma);
}
