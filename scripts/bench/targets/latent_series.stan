// Counts whose log rate is a stationary AR(1) process.
data {
  int<lower=2> T;
  array[T] int<lower=0> y;
}
parameters {
  real level;
  real<lower=-1, upper=1> persistence;
  real<lower=0> sd_step;
  vector[T] state;
}
model {
  level ~ normal(0, 5);
  sd_step ~ normal(0, 1);
  state[1] ~ normal(level, sd_step / sqrt(1 - square(persistence)));
  state[2 : T] ~ normal(level + persistence * (state[1 : T - 1] - level), sd_step);
  y ~ poisson_log(state);
}
