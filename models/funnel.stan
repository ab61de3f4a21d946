// Neal's funnel: the scale of every x is set by y. The paper takes D = 10.
data {
  int<lower=2> D;
}
parameters {
  real y;
  vector[D - 1] x;
}
model {
  y ~ normal(0, 3);
  x ~ normal(0, exp(y / 2));
}
