// A funnel around an unknown location far from zero, with its scale declared in the middle.
parameters {
  vector[10] x;
  real<lower=0> tau;
  vector[10] w;
  real mu;
}
model {
  mu ~ normal(300, 10);
  tau ~ lognormal(0, 1.5);
  x ~ normal(mu, tau);
  w ~ normal(-mu, 3 * tau);
}
generated quantities {
  vector[3] standard = [log(tau) / 1.5, (mu - 300) / 10, (x[1] - mu) / tau]';
}
