// A bounded period, with the amplitudes of a cosine and a sine.
data {
  int<lower=1> N;
  vector[N] t, y;
  real low, high;
  real<lower=0> unit, sigma;
}
parameters {
  real<lower=low, upper=high> period;
  real a, b;
}
model {
  a ~ normal(0, unit);
  b ~ normal(0, unit);
  for (n in 1 : N) {
    y[n] ~ normal(a * cos(2 * pi() * t[n] / period) + b * sin(2 * pi() * t[n] / period), sigma);
  }
}
