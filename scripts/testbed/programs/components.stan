// A mixture of normals with unknown weights, one unknown scale and unordered means.
data {
  int<lower=1> N, K;
  vector[N] y;
  vector[K] guess;
  real unit;
}
parameters {
  vector[K] mu;
  real<lower=0> sigma;
  simplex[K] weight;
}
model {
  mu ~ normal(guess, 10 * unit);
  sigma ~ normal(0, 2 * unit);
  weight ~ dirichlet(rep_vector(2, K));
  for (n in 1 : N) {
    vector[K] terms = log(weight);
    for (k in 1 : K) {
      terms[k] += normal_lpdf(y[n] | mu[k], sigma);
    }
    target += log_sum_exp(terms);
  }
}
