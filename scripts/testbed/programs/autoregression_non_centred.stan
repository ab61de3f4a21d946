// A stationary AR(1) process seen with noise. Its innovations are non-centred.
data {
  int<lower=2> T;
  vector[T] y;
  real unit;
}
parameters {
  real<lower=0> tau, sigma;
  real<lower=-1, upper=1> rho;
  vector[T] z;
}
transformed parameters {
  vector[T] state;
  state[1] = tau * z[1] / sqrt(1 - square(rho));
  for (t in 2 : T) {
    state[t] = rho * state[t - 1] + tau * z[t];
  }
}
model {
  tau ~ normal(0, unit);
  sigma ~ gamma(3, 3 / unit);
  rho ~ normal(0.5, 0.5);
  z ~ std_normal();
  y ~ normal(state, sigma);
}
