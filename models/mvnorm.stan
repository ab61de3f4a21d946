// A Gaussian with covariance rho^|i - j|, written as an AR(1) process so that a gradient is O(D).
// The paper takes D = 100 and rho = 0.99.
data {
  int<lower=2> D;
  real<lower=-1, upper=1> rho;
}
transformed data {
  real innovation_scale = sqrt(1 - square(rho));
}
parameters {
  vector[D] theta;
}
model {
  theta[1] ~ std_normal();
  theta[2:D] ~ normal(rho * theta[1:(D - 1)], innovation_scale);
}
