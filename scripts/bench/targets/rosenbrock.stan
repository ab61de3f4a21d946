// A ridge that curves twice.
parameters {
  real a;
  real b;
  real c;
}
model {
  a ~ normal(1, 0.7);
  b ~ normal(square(a), 0.1);
  c ~ normal(square(b), 0.1);
}
generated quantities {
  vector[3] standard = [(a - 1) / 0.7, (b - square(a)) / 0.1, (c - square(b)) / 0.1]';
}
