// Independent coordinates without a mean.
parameters {
  vector[5] x;
}
model {
  x ~ cauchy(0, 1);
}
generated quantities {
  vector[2] standard = [inv_Phi(0.5 + atan(x[1]) / pi()), inv_Phi(0.5 + atan(x[5]) / pi())]';
}
