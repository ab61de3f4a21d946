// Two log-scales, both of which act on both groups.
parameters {
  vector[8] x;
  vector[8] w;
  real u;
  real v;
}
model {
  u ~ std_normal();
  v ~ std_normal();
  x ~ normal(0, exp(u + 0.5 * v));
  w ~ normal(0, exp(0.7 * u - v));
}
generated quantities {
  vector[3] standard = [u, v, w[1] / exp(0.7 * u - v)]';
}
