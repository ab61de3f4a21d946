// Two hyperparameters over a latent block that is not Gaussian, and partly bounded.
parameters {
  real v;
  real w;
  vector[3] x;
  real<lower=0, upper=1> p;
  real<lower=0> r;
}
model {
  v ~ std_normal();
  w ~ normal(0.5 * v, 1);
  x[1] ~ logistic(w, exp(v / 2));
  x[2] ~ normal(x[1], exp(v / 2));
  x[3] ~ normal(x[2], 1);
  p ~ beta(2, 3);
  r ~ gamma(3, exp(v / 3));
}
