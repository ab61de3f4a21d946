// Returns whose log variance is a stationary AR(1) process, built from its innovations.
data {
  int<lower=2> T;
  vector[T] y;
}
parameters {
  real level;
  real<lower=-1, upper=1> persistence;
  real<lower=0> sd_step;
  vector[T] z;
}
transformed parameters {
  vector[T] h;
  h[1] = level + z[1] * sd_step / sqrt(1 - square(persistence));
  for (t in 2 : T) {
    h[t] = level + persistence * (h[t - 1] - level) + sd_step * z[t];
  }
}
model {
  level ~ normal(0, 5);
  sd_step ~ normal(0, 1);
  z ~ std_normal();
  y ~ normal(0, exp(h / 2));
}
