// A mixture of two normals of known weights and scale, with unordered means.
data {
  int<lower=1> N;
  vector[N] y;
  real sigma, share;
}
parameters {
  real mu1, mu2;
}
model {
  mu1 ~ normal(0, 10 * sigma);
  mu2 ~ normal(0, 10 * sigma);
  for (n in 1 : N) {
    target += log_mix(share, normal_lpdf(y[n] | mu1, sigma), normal_lpdf(y[n] | mu2, sigma));
  }
}
