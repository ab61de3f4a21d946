// Log-gamma coordinates: a long tail on one side and a wall on the other.
parameters {
  vector<lower=0>[6] x;
}
model {
  x ~ gamma(0.2, 1);
}
generated quantities {
  vector[2] standard = [inv_Phi(gamma_cdf(x[1] | 0.2, 1)), inv_Phi(gamma_cdf(x[6] | 0.2, 1))]';
}
