// A curved ridge: theta[2] follows a parabola in theta[1]. The constants are the paper's.
transformed data {
  real sigma1 = 10;
  real sigma2 = 1;
  real lambda = 0.03;
  real ell = 100;
}
parameters {
  vector[2] theta;
}
model {
  theta[1] ~ normal(0, sigma1);
  theta[2] ~ normal(lambda * (square(theta[1]) - ell), sigma2);
}
