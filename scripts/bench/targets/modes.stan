// A mixture of round Gaussians, each at `place` in every coordinate.
data {
  int<lower=1> D;
  int<lower=2> K;
  simplex[K] share;
  vector[K] place;
  vector<lower=0>[K] width;
}
parameters {
  vector[D] x;
}
model {
  vector[K] parts;
  for (k in 1 : K) {
    parts[k] = log(share[k]) + normal_lpdf(x | place[k], width[k]);
  }
  target += log_sum_exp(parts);
}
generated quantities {
  vector[1] standard = [inv_Phi(dot_product(share, Phi((x[1] - place) ./ width)))]';
}
