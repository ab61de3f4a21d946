// Returns whose log variance is a stationary AR(1) process.
data {
  int<lower=2> T;
  vector[T] y;
}
parameters {
  real level;
  real<lower=-1, upper=1> persistence;
  real<lower=0> sd_step;
  vector[T] h;
}
model {
  level ~ normal(0, 5);
  sd_step ~ normal(0, 1);
  h[1] ~ normal(level, sd_step / sqrt(1 - square(persistence)));
  for (t in 2 : T) {
    h[t] ~ normal(level + persistence * (h[t - 1] - level), sd_step);
  }
  for (t in 1 : T) {
    y[t] ~ normal(0, exp(h[t] / 2));
  }
}
