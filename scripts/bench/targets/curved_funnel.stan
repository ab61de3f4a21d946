// A funnel bent into a banana.
parameters {
  vector[6] x;
  real a;
}
model {
  a ~ normal(0, 2);
  x ~ normal(0.5 * square(a), exp(a / 2));
}
generated quantities {
  vector[2] standard = [a / 2, (x[1] - 0.5 * square(a)) / exp(a / 2)]';
}
