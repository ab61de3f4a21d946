// A closed ridge: the log of the radius is Gaussian, and the angle uniform.
parameters {
  real a;
  real b;
}
model {
  real radius = sqrt(square(a) + square(b));
  target += normal_lpdf(log(radius) | 1, 0.04) - 2 * log(radius);
}
generated quantities {
  vector[2] standard = [(0.5 * log(square(a) + square(b)) - 1) / 0.04,
                        inv_Phi(0.5 + atan2(b, a) / (2 * pi()))]';
}
