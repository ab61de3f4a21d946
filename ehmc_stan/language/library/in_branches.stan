// What the runtime lacks under a condition on a parameter. See places.py.

// for KERNEL in exp_quad exponential matern32 matern52
matrix gp_KERNEL_cov(array[] real x, real sigma, real scale) {
  return gp_KERNEL_cov(x, x, sigma, scale);
}

// for KERNEL in exp_quad exponential matern32 matern52
matrix gp_KERNEL_cov(array[] vector x, real sigma, real scale) {
  return gp_KERNEL_cov(x, x, sigma, scale);
}

// for KERNEL in exp_quad exponential matern32 matern52
matrix gp_KERNEL_cov(array[] vector x, real sigma, array[] real scales) {
  return gp_KERNEL_cov(x, x, sigma, scales);
}

// for SCALES in vector row_vector
matrix quad_form_diag(matrix A, SCALES v) {
  check_square(A, "the matrix");
  check_match(rows(A), size(v), "the rows of the matrix and the size of the vector");
  return A .* (to_vector(v) * to_row_vector(v));
}

// for FACTORS in vector row_vector
real prod(FACTORS x) {
  return product_of(to_vector(x));
}

// for VALUE in int real vector row_vector matrix
VALUE plus(VALUE x) {
  return x;
}
