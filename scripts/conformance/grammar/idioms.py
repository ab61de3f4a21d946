"""What statisticians write with branches: searches, clamps, change points and recursions."""

IDIOMS = """
2* real $least@real = $size;
for ($n@@idxN in 1:N) {
  if ($var.vecN[$n] * $var.real < $least) {
    $least = $var.vecN[$n] * $var.real;
  }
}

real $best@@real = negative_infinity();
int $where@idxK = 1;
for ($k@@idxK in 1:K) {
  real $score@@real = $var.vecK[$k] + $k * $param.tame;
  if ($score > $best) {
    $best = $score;
    $where = $k;
  }
}

3* real $held@real = $number;
if ($cond) {
  $held = $param.real;
}
if ($held < $number) {
  ...
}

2* real $clamped@real = $param.real;
if ($clamped < -0.6) {
  $clamped = -0.6;
} else if ($clamped > 0.8) {
  $clamped = 0.8;
}

2* real $piece@real;
if ($param.real < $number) {
  $piece = $real;
} else if ($cond) {
  $piece = $number;
} else {
  $piece = $real;
}

2* vector[N] $trend@vecN;
for ($n@@idxN in 1:N) {
  if ($var.tameN[$n] < $param.real) {
    $trend[$n] = $real;
  } else {
    $trend[$n] = $real + $tame * $var.tameN[$n];
  }
}

real $rate@pos = $size;
for ($n@@idxN in 1:N) {
  if ($n > 3 + 2 * $param.tame) $rate = $pos;
  $sink += poisson_lpmf($count | $rate);
}

2* int $first@idxN = N;
for ($n@@idxN in 1:N) {
  if ($var.vecN[$n] > $param.real) {
    $first = $n;
    break;
  }
}

int $bin@@idxN = 1;
while ($bin < N && $var.vecN[$bin] < $param.real) {
  $bin += 1;
}

0.5* int $low@@idxN = 1;
int $high@@idxN = N;
while ($high - $low > 1) {
  int $middle@@idxN = ($low + $high) %/% 2;
  if ($var.vecN[$middle] < $var.real) {
    $low = $middle;
  } else {
    $high = $middle;
  }
}

int $above@count = 0;
real $excess@real = 0;
for ($n@@idxN in 1:N) {
  if ($var.vecN[$n] <= $param.real) continue;
  $above += 1;
  $excess += $var.vecN[$n] - $real;
}
if ($above > 0) $excess /= $above;

real $dose@@pos = $param.mid;
int $halvings@@count = 0;
while ($dose > 0.41) {
  $dose /= 2;
  $halvings += 1;
}

0.5* real $goal@@pos = $param.mid;
real $root@@pos = 1;
while (abs(square($root) - $goal) > 1e-3) {
  $root = 0.5 * ($root + $goal / $root);
}

vector[N] $path@vecN;
$path[1] = $real;
for ($t@@idxN in 2:N) {
  $path[$t] = ($path[$t - 1] > $number ? $tame : $share) * $path[$t - 1] + $real;
}

real $stock@real = $size;
for ($t@@idxN in 1:N) {
  $stock += $var.vecN[$t] - $param.real;
  if ($stock < 0) $stock = 0;
  $sink += -0.1 * $stock;
}

real $lower_one@real = $param.real;
real $upper_one@real = $real;
if ($lower_one > $upper_one) {
  real $swap@@real = $lower_one;
  $lower_one = $upper_one;
  $upper_one = $swap;
}

0.5* vector[K] $sorted@vecK = $param.vecK;
for ($i@@idxK in 1:2) {
  for ($j@@idxK in 1:(K - $i)) {
    if ($sorted[$j] > $sorted[$j + 1]) {
      $sorted[{$j, $j + 1}] = $sorted[{$j + 1, $j}];
    }
  }
}

vector[K] $sums@vecK = rep_vector(0, K);
for ($n@@idxN in 1:N) {
  int $cluster@@idxK = $var.vecN[$n] < $param.real ? 1 : $idxK;
  $sums[$cluster] += $real;
}

for ($n@@idxN in 1:N) {
  if ($var.vecN[$n] < $param.real) {
    target += normal_lcdf($tame | $tame, $wide);
  } else {
    $var.vecN[$n] ~ normal($real, $wide);
  }
}

for ($n@@idxN in 1:N) {
  if ($var.countsN[$n] == 0) {
    $sink += log_sum_exp(log($prob), poisson_lpmf(0 | $mid));
  } else {
    $sink += log1m($prob) + poisson_lpmf($var.countsN[$n] | $mid);
  }
}

0.5* vector[N] $split@vecN = rep_vector(-log(N), N);
for ($s@@idxN in 1:N) {
  for ($t@@idxN in 1:N) {
    $split[$s] += normal_lpdf($var.vecN[$t] | $t < $s ? $real : $real, 2);
  }
}
$sink += log_sum_exp($split);

0.5* {
  int $kept@@idxN = $idxN;
  vector[$kept] $some@@none = $vecN[1:$kept];
  $sink += 0.2 * sum($some) + $some[$kept];
}

real $proposal@real = normal_rng($tame, 1);
while ($proposal < -0.5) {
  $proposal = normal_rng($number, 1.5);
}
"""
