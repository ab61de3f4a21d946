// Random numbers, by inversion or as mixtures of those that the runtime has. See Devroye,
// "Non-Uniform Random Variate Generation" (1986). No draw is an argument of another of the
// runtime's, since its interpreter would then take other numbers from the generator than Stan does.

real beta_proportion_rng(real mu, real kappa) {
  check(mu > 0 && mu < 1, "the mean is ", mu, ", but must be between 0 and 1");
  check_positive(kappa, "the precision");
  return beta_rng(mu * kappa, (1 - mu) * kappa);
}

real exp_mod_normal_rng(real mu, real sigma, real lambda) {
  check_finite(mu, "the location");
  check_positive(sigma, "the scale");
  check_positive(lambda, "the rate");
  return normal_rng(mu, sigma) + exponential_rng(lambda);
}

real frechet_rng(real alpha, real sigma) {
  check_positive(alpha, "the shape");
  check_positive(sigma, "the scale");
  return sigma * pow(exponential_rng(1), -1 / alpha);
}

real inv_chi_square_rng(real nu) {
  return scaled_inv_chi_square_rng(nu, inv_sqrt(nu));
}

real scaled_inv_chi_square_rng(real nu, real s) {
  check_positive(nu, "the number of degrees of freedom");
  check_positive(s, "the scale");
  return nu * square(s) / chi_square_rng(nu);
}

real loglogistic_rng(real alpha, real beta) {
  check_positive(alpha, "the scale");
  check_positive(beta, "the shape");
  return alpha * exp(logistic_rng(0, 1) / beta);
}

real pareto_rng(real least, real alpha) {
  check_positive(least, "the scale");
  check_positive(alpha, "the shape");
  return least * exp(exponential_rng(alpha));
}

real pareto_type_2_rng(real mu, real lambda, real alpha) {
  check_finite(mu, "the location");
  check_positive(lambda, "the scale");
  check_positive(alpha, "the shape");
  return mu + lambda * expm1(exponential_rng(alpha));
}

real rayleigh_rng(real sigma) {
  check_positive(sigma, "the scale");
  return sigma * sqrt(exponential_rng(0.5));
}

real skew_double_exponential_rng(real mu, real sigma, real tau) {
  check_finite(mu, "the location");
  check_positive(sigma, "the scale");
  check_probability(tau, "the skewness");
  return mu + 0.5 * sigma * (exponential_rng(1) / tau - exponential_rng(1) / (1 - tau));
}

real skew_normal_rng(real xi, real omega, real alpha) {
  check_finite(xi, "the location");
  check_positive(omega, "the scale");
  check_finite(alpha, "the shape");
  return xi + omega * (alpha * abs(normal_rng(0, 1)) + normal_rng(0, 1)) / hypot(1, alpha);
}

// Best and Fisher's (1979) rejection from a wrapped Cauchy distribution. It accepts at least 65% of
// its proposals, so the last is never reached. As in Stan, the mode is taken into [0, 2 pi).
real von_mises_rng(real mu, real kappa) {
  check_finite(mu, "the location");
  check_nonnegative(kappa, "the concentration");
  real k = fmax(kappa, 1e-100);
  real r = (0.5 + hypot(0.5, k)) / k;
  real mode = mu - 2 * pi() * floor(mu / (2 * pi()));
  for (attempt in 1:100) {
    real angle = uniform_rng(-pi(), pi());
    real cosine = (1 + r * cos(angle)) / (r + cos(angle));
    real c = k * (r - cosine);
    if (log(c) + 1 - c + exponential_rng(1) >= 0) return mode + signum(angle) * acos(cosine);
  }
  return mode;
}

int neg_binomial_rng(real alpha, real beta) {
  check_positive(alpha, "the shape");
  check_positive(beta, "the inverse scale");
  return neg_binomial_2_rng(alpha / beta, alpha);
}

// The odds of a beta variable are a ratio of gamma variables, which may underflow.
int beta_neg_binomial_rng(real r, real alpha, real beta) {
  check_positive(r, "the number of successes");
  check_positive(alpha, "the first shape");
  check_positive(beta, "the second shape");
  real odds = gamma_rng(beta, 1) / gamma_rng(alpha, 1);
  return neg_binomial_2_rng(fmax(r * odds, 1e-300), r);
}

// A geometric variable, whose chance of success is exp(-w) for an exponential w.
int yule_simon_rng(real alpha) {
  check_positive(alpha, "the shape");
  real odds = expm1(exponential_rng(alpha));
  return 1 + neg_binomial_2_rng(fmax(odds, 1e-300), 1);
}

int discrete_range_rng(int low, int high) {
  check(low <= high, "the lower bound ", low, " is above the upper bound ", high);
  return to_int(floor(uniform_rng(low, high + 1.0)));
}

int hypergeometric_rng(int draws, int a, int b) {
  check(a > 0 && b > 0 && draws > 0 && draws <= a + b, "there cannot be ", draws, " draws from ",
        a, " successes and ", b, " failures");
  int least = draws > b ? draws - b : 0;
  int count = (draws < a ? draws : a) - least + 1;
  vector[count] k = least - 1 + cumulative_sum(rep_vector(1, count));
  return least - 1 + categorical_rng(softmax(lchoose(a, k) + lchoose(b, draws - k)));
}

// for LINK in logistic probit
int ordered_LINK_rng(real eta, vector cuts) {
  check_finite(eta, "the location");
  check_size(rows(cuts) > 0, "the vector of cut points has size 0");
  check_finite(ordered_unconstrain(cuts), "the log of a gap between the cut points");
  vector[rows(cuts)] below = LINK_probabilities(cuts - eta);
  return categorical_rng(append_row(below, 1) - append_row(0, below));
}

vector logistic_probabilities(vector x) {
  return inv_logit(x);
}

vector probit_probabilities(vector x) {
  return Phi(x);
}
