// Neal's funnel.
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
generated quantities {
  vector[1] standard = [y / 3]';
}
