// Integers from reals, mixtures, quantiles and special functions.

int int_step(real x) {
  return x > 0;
}

int modulus(int x, int y) {
  check(y != 0, "the divisor is 0");
  return x % y;
}

// Stan has no other way from a real to an integer, so this finds one bit after another.
int to_int(real x) {
  check(abs(x) < 2147483648.0, "the value ", x, " is outside the range of integers");
  int whole = 0;
  int bit = 1073741824;
  for (k in 1:31) {
    whole += bit * (whole + bit <= abs(x));
    bit = bit %/% 2;
  }
  return x < 0 ? -whole : whole;
}

real mixed(vector theta, vector lambda) {
  check_match(rows(theta), rows(lambda), "the numbers of weights and of log densities");
  return log_sum_exp(log(theta) + lambda);
}

real log_mix(vector theta, vector lambda) {
  check_probability(theta, "a weight");
  check_finite(lambda, "a log density");
  return mixed(theta, lambda);
}

real log_mix(vector theta, array[] vector lambda) {
  check_probability(theta, "a weight");
  vector[size(lambda)] terms;
  real magnitude = 0;
  for (n in 1:size(lambda)) {
    terms[n] = mixed(theta, lambda[n]);
    magnitude += sum(abs(lambda[n]));
  }
  check_finite(magnitude, "a log density");
  return sum(terms);
}

// Definition 7 of Hyndman and Fan (1996), which is R's default.
array[] real quantile(vector x, array[] real levels) {
  check_number(x, "the sample");
  check_probability(levels, "a level");
  check_size(rows(x) > 0, "the sample has size 0");
  vector[rows(x)] sorted = sort_asc(x);
  array[size(levels)] real values;
  for (k in 1:size(levels)) {
    real place = (rows(x) - 1) * levels[k];
    int below = to_int(place);
    real part = place - below;
    values[k] = part == 0 ? sorted[below + 1]
                : (1 - part) * sorted[below + 1] + part * sorted[below + 2];
  }
  return values;
}

real quantile(vector x, real level) {
  return quantile(x, {level})[1];
}

real inc_beta(real a, real b, real x) {
  check_positive(a, "a");
  check_positive(b, "b");
  check_probability(x, "x");
  return beta_cdf(x | a, b);
}

// Bisection has no derivative. Newton's steps then add the last digits, and the root's derivative.
// On the scale of asinh(logit(x)), the bracket spans the numbers in (0, 1) that a double can hold.
real inv_inc_beta(real a, real b, real p) {
  check_positive(a, "a");
  check_positive(b, "b");
  check_probability(p, "p");
  real low = -7.24;
  real width = 11.52;
  for (k in 1:28) {
    width /= 2;
    low += width * step(p - beta_cdf(inv_logit(sinh(low + width)) | a, b));
  }
  real x = inv_logit(sinh(low + width / 2));
  for (k in 1:2) {
    x -= (beta_cdf(x | a, b) - p) / fmax(exp(beta_lpdf(x | a, b)), 1e-300);
    x = fmin(fmax(x, 1e-304), 1 - machine_precision() / 2);
  }
  return p == 0 || p == 1 ? p : x;
}

// The hypergeometric series, until a term is lost in rounding.
// No term after `settled` has a factor near zero.
real series(vector a, vector b, real z) {
  check_finite(a, "a");
  check_finite(b, "b");
  check_finite(z, "z");
  vector[rows(a) + rows(b)] factors = append_row(a, b);
  real settled = 2 - fmin(0, min(factors));
  // The runtime mishandles a variable that starts as a constant and changes in such a loop.
  real term = 0 * z + 1;
  real total = term;
  real k = term - 1;
  while (term != 0 && (k < settled || abs(term) > 1e-17 * abs(total))) {
    real above = z;
    real below = k + 1;
    for (i in 1:rows(a)) above *= a[i] + k;
    for (i in 1:rows(b)) below *= b[i] + k;
    term *= above == 0 ? above : above / below;
    total += term;
    k += 1;
    check(k < 1e6 && abs(total) < positive_infinity(), "the series does not converge for a = ", a,
          ", b = ", b, " and z = ", z);
  }
  return total;
}

// For 1F1 and a negative z, Kummer's transformation gives terms that do not cancel.
real hypergeometric_pFq(vector a, vector b, real z) {
  real total;
  if (rows(a) * rows(b) == 1) {
    real is_negative = 1 - step(z);
    total = exp(is_negative * z) * series(a + is_negative * (b - 2 * a), b,
                                          (1 - 2 * is_negative) * z);
  } else {
    total = series(a, b, z);
  }
  return total;
}

real hypergeometric_3F2(vector a, vector b, real z) {
  check_size(rows(a) == 3, "a has size ", rows(a), ", but must have size 3");
  check_size(rows(b) == 2, "b has size ", rows(b), ", but must have size 2");
  return series(a, b, z);
}

// Pfaff's transformation takes a negative z into (0, 1). At z = 1, the sum is Gauss's.
real hypergeometric_2F1(real a, real b, real c, real z) {
  real is_negative = 1 - step(z);
  real is_gauss = (z == 1) * (c > a + b);
  real shrink = 1 - is_negative * z;
  real total = series([a, b + is_negative * (c - 2 * b)]', [c]',
                      (1 - is_gauss) * (1 - 2 * is_negative) * z / shrink);
  return is_gauss > 0 ? tgamma(c) / tgamma(c - a) * tgamma(c - a - b) / tgamma(c - b)
         : pow(shrink, -a) * total;
}
