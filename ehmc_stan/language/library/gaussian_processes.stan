// Covariance functions, as in chapter 4 of Rasmussen and Williams, "Gaussian Processes for Machine
// Learning" (2006). The distances come first, so that they are constants where the points are data.

matrix differences(vector x, vector y) {
  return rep_matrix(x, rows(y)) - rep_matrix(y', rows(x));
}

matrix squared_distances(array[] real x, array[] real y) {
  check_number(x, "the first set of points");
  check_number(y, "the second set of points");
  return square(differences(to_vector(x), to_vector(y)));
}

matrix squared_distances(array[] vector x, array[] vector y, vector weights) {
  matrix[size(x), size(y)] total = rep_matrix(0, size(x), size(y));
  if (size(x) * size(y) > 0) {
    int x_size = rows(x[1]);
    int y_size = rows(y[1]);
    check_match(x_size, y_size, "the sizes of the points");
    check_match(x_size, rows(weights), "the size of a point and the number of length scales");
    for (k in 1:rows(weights)) {
      total += weights[k] * squared_distances(x[:, k], y[:, k]);
    }
  }
  return total;
}

matrix squared_distances(array[] vector x, array[] vector y) {
  return squared_distances(x, y, rep_vector(1, size(x) == 0 ? 0 : rows(x[1])));
}

// The shift is below rounding, and keeps the derivative finite where two points are equal.
matrix distances(matrix squares) {
  return sqrt(squares + 1e-300);
}

// The correlations, from the squared distances and the length scale.
matrix exp_quad_correlation(matrix squares, real scale) {
  return exp(squares * (-0.5 / square(scale)));
}

matrix exponential_correlation(matrix squares, real scale) {
  return exp(distances(squares) * (-1 / scale));
}

matrix matern32_correlation(matrix squares, real scale) {
  matrix[rows(squares), cols(squares)] r = distances(squares) * (sqrt(3) / scale);
  return (1 + r) .* exp(-r);
}

matrix matern52_correlation(matrix squares, real scale) {
  matrix[rows(squares), cols(squares)] r = distances(squares) * (sqrt(5) / scale);
  return (1 + r + square(r) / 3) .* exp(-r);
}

// for KERNEL in exp_quad exponential matern32 matern52
matrix KERNEL_covariance(matrix squares, real sigma, real scale) {
  check_positive(sigma, "the magnitude");
  check_positive(scale, "the length scale");
  return square(sigma) * KERNEL_correlation(squares, scale);
}

// for KERNEL in exp_quad exponential matern32 matern52
matrix gp_KERNEL_cov(array[] real x, array[] real y, real sigma, real scale) {
  return KERNEL_covariance(squared_distances(x, y), sigma, scale);
}

// for KERNEL in exp_quad exponential matern32 matern52
matrix gp_KERNEL_cov(array[] vector x, array[] vector y, real sigma, real scale) {
  return KERNEL_covariance(squared_distances(x, y), sigma, scale);
}

// for KERNEL in exp_quad exponential matern32 matern52
matrix gp_KERNEL_cov(array[] vector x, array[] vector y, real sigma, array[] real scales) {
  check_positive(scales, "the length scale");
  return KERNEL_covariance(squared_distances(x, y, inv_square(to_vector(scales))), sigma, 1.0);
}

// for POINT in real vector
matrix gp_periodic_cov(array[] POINT x, array[] POINT y, real sigma, real scale, real period) {
  check_positive(sigma, "the magnitude");
  check_positive(scale, "the length scale");
  check_positive(period, "the period");
  matrix[size(x), size(y)] sines = sin(distances(squared_distances(x, y)) * (pi() / period));
  return square(sigma) * exp(square(sines) * (-2 / square(scale)));
}

// for POINT in real vector
matrix gp_periodic_cov(array[] POINT x, real sigma, real scale, real period) {
  return gp_periodic_cov(x, x, sigma, scale, period);
}

matrix inner_products(array[] real x, array[] real y) {
  check_finite(x, "the first set of points");
  check_finite(y, "the second set of points");
  return to_vector(x) * to_row_vector(y);
}

matrix inner_products(array[] vector x, array[] vector y) {
  matrix[size(x), size(y)] total = rep_matrix(0, size(x), size(y));
  if (size(x) * size(y) > 0) {
    int x_size = rows(x[1]);
    int y_size = rows(y[1]);
    check_match(x_size, y_size, "the sizes of the points");
    for (k in 1:x_size) {
      total += inner_products(x[:, k], y[:, k]);
    }
  }
  return total;
}

// for POINT in real vector
matrix gp_dot_prod_cov(array[] POINT x, array[] POINT y, real sigma) {
  check_nonnegative(sigma, "sigma");
  return square(sigma) + inner_products(x, y);
}

// for POINT in real vector
matrix gp_dot_prod_cov(array[] POINT x, real sigma) {
  return gp_dot_prod_cov(x, x, sigma);
}
