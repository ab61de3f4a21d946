// What the runtime lacks in the density. See places.py. Those of integers give reals, and are
// called only where the result would become one.

// for FACTORS in matrix array[] real array[] int
real prod(FACTORS x) {
  return product_of(to_vector(x));
}

// for EXTREME in min max
real EXTREME(int x, int y) {
  return fEXTREME(x, y);
}

// for EXTREME in min max
real EXTREME(array[] int x) {
  check_size(size(x) > 0, "the array has size 0");
  return EXTREME(to_vector(x));
}
