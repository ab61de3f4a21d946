// A bounded log period, with the amplitudes of a cosine and a sine, and unknown noise.
data {
  int<lower=1> N;
  vector[N] t, y;
  real low, high;
  real<lower=0> unit;
}
parameters {
  real<lower=low, upper=high> log_period;
  real a, b;
  real<lower=0> sigma;
}
model {
  vector[N] phase = 2 * pi() * t / exp(log_period);
  a ~ normal(0, unit);
  b ~ normal(0, unit);
  sigma ~ normal(0, unit);
  y ~ normal(a * cos(phase) + b * sin(phase), sigma);
}
