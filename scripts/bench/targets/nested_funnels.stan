// Four funnels whose log-scales are themselves the mouth of a funnel.
parameters {
  array[4] vector[5] x;
  vector[4] s;
  real top;
}
model {
  top ~ normal(0, 0.5);
  s ~ normal(0, exp(top));
  for (k in 1 : 4) {
    x[k] ~ normal(0, exp(s[k]));
  }
}
generated quantities {
  vector[3] standard = [top / 0.5, s[1] / exp(top), x[4, 5] / exp(s[4])]';
}
