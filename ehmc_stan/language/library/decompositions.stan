// The QR and singular value decompositions, as in chapters 5 and 8 of Golub and Van Loan, "Matrix
// Computations". They have no pivots and no tests of convergence, so no branch on a parameter.

// Give -1 for a negative number, and else 1.
real signum(real x) {
  return 2 * step(x) - 1;
}

// Column k is the unit vector of Householder's reflection that clears column k below the diagonal.
matrix reflectors(matrix A) {
  int m = rows(A);
  int n = rows(A) < cols(A) ? rows(A) : cols(A);
  matrix[m, n] rest = A[:, 1:n];
  matrix[m, n] V = rep_matrix(0, m, n);
  for (k in 1:n) {
    vector[m - k + 1] v = rest[k:m, k];
    // With the shift, a column of zeros has a reflection too.
    v[1] += signum(v[1]) * sqrt(dot_self(v) + 1e-300);
    v /= norm2(v);
    V[k:m, k] = v;
    if (k < n) rest[k:m, k + 1:n] -= 2 * v * (v' * rest[k:m, k + 1:n]);
  }
  return V;
}

// Give the first columns of Q, with the signs that leave no negative number on the diagonal of R.
matrix orthogonal_factor(matrix V, int width) {
  int m = rows(V);
  matrix[m, width] Q = rep_matrix(0, m, width);
  for (k in 1:width) {
    Q[k, k] = 1;
  }
  for (back in 1:cols(V)) {
    int k = cols(V) + 1 - back;
    Q[k, k] = -signum(V[k, k]);
    Q[k:m, k:width] -= 2 * V[k:m, k] * (V[k:m, k]' * Q[k:m, k:width]);
  }
  return Q;
}

matrix qr_Q(matrix A) {
  return orthogonal_factor(reflectors(A), rows(A));
}

matrix qr_thin_Q(matrix A) {
  return orthogonal_factor(reflectors(A), rows(A) < cols(A) ? rows(A) : cols(A));
}

matrix qr_thin_R(matrix A) {
  int n = rows(A) < cols(A) ? rows(A) : cols(A);
  return (qr_thin_Q(A)' * A) .* lower_ones(cols(A), n)';
}

matrix qr_R(matrix A) {
  int below = rows(A) > cols(A) ? rows(A) - cols(A) : 0;
  return append_row(qr_thin_R(A), rep_matrix(0, below, cols(A)));
}

// Each reflection has the determinant -1, and so has each change of a column's sign.
real determinant(matrix A) {
  check_square(A, "the matrix");
  matrix[rows(A), rows(A)] V = reflectors(A);
  row_vector[rows(A)] pivots = columns_dot_product(orthogonal_factor(V, rows(A)), A);
  real product = 1;
  for (k in 1:rows(A)) {
    product *= signum(V[k, k]) * pivots[k];
  }
  return product;
}

matrix tall(matrix A) {
  return rows(A) < cols(A) ? A' : A;
}

// The eigenvalues of [0 R; R' 0] are the singular values of R and their negatives, and its
// eigenvectors stack the left and the right singular vectors. R'R would lose half the digits.
matrix doubled(matrix R) {
  matrix[rows(R), rows(R)] zeros = rep_matrix(0, rows(R), rows(R));
  return append_row(append_col(zeros, R), append_col(R', zeros));
}

vector singular_values(matrix A) {
  int n = rows(A) < cols(A) ? rows(A) : cols(A);
  return abs(reverse(eigenvalues_sym(doubled(qr_thin_R(tall(A))))[n + 1:2 * n]));
}

// Give the left singular vectors of a tall matrix above the right ones, whose first row is not
// negative. A QR decomposition scales them, and completes them where singular values are zero.
matrix singular_vectors(matrix A) {
  int n = cols(A);
  matrix[2 * n, 2 * n] ascending = eigenvectors_sym(doubled(qr_thin_R(A)));
  matrix[2 * n, n] pairs;
  for (k in 1:n) {
    pairs[:, k] = signum(ascending[n + 1, 2 * n + 1 - k]) * ascending[:, 2 * n + 1 - k];
  }
  return append_row(qr_thin_Q(A) * qr_thin_Q(pairs[1:n]), qr_thin_Q(pairs[n + 1:2 * n]));
}

matrix svd_U(matrix A) {
  int first = rows(A) < cols(A) ? cols(A) : 0;
  return singular_vectors(tall(A))[first + 1:first + rows(A)];
}

matrix svd_V(matrix A) {
  int first = rows(A) < cols(A) ? 0 : rows(A);
  return singular_vectors(tall(A))[first + 1:first + cols(A)];
}

// The Moore-Penrose inverse. A singular value within rounding of zero counts as zero.
matrix generalized_inverse(matrix A) {
  int n = rows(A) < cols(A) ? rows(A) : cols(A);
  vector[n] values = singular_values(A);
  real threshold = n * machine_precision() * values[1];
  matrix[cols(A), rows(A)] result;
  if (values[n] > threshold) {
    result = rows(A) < cols(A) ? left_inverse(A')' : left_inverse(A);
  } else {
    vector[n] inverses;
    for (k in 1:n) {
      inverses[k] = values[k] > threshold ? inv(values[k]) : 0;
    }
    result = diag_post_multiply(svd_V(A), inverses) * svd_U(A)';
  }
  return result;
}

// Unlike the singular vectors, this has a derivative where two singular values are equal.
matrix left_inverse(matrix A) {
  return mdivide_right_tri_low(qr_thin_Q(A), qr_thin_R(A)')';
}
