"""Statements: control flow, assignments, densities and random draws."""

DECLARATIONS = """
4* real $level@real = $number;
2* real $shift@real = 0;
3* real $eta@real = $real;
2* real $spread@pos = $pos;
real $chance@prob = $prob;
int $tally@count = 0;
int $steps@int = $int;
2* int $pick@idxK = $idxK;
int $at@idxN = $idxN;
int $found@flag = $flag;
2* vector[N] $fit@vecN = $vecN;
vector[N] $acc@vecN = rep_vector(0, N);
2* vector[K] $coef@vecK = $vecK;
row_vector[K] $load@rowK = $rowK;
matrix[K, K] $A@matKK = $matKK;
0.5* matrix[N, K] $B@matNK = $matNK;
array[N] real $terms@realsN = $realsN;
0.5* array[N] int $labels@groupsN = $groupsN;
0.7* array[2] vector[K] $pair@vecsK = $vecsK;
0.5* array[2, K] real $grid@gridK = $gridK;
0.3* array[2] matrix[K, K] $stack@matsKK = $matsKK;
"""

ASSIGNMENTS = """
$sink += 0.3 * $real;
8* $set.real = $param.real;
2* $set.real = $number;
3* $set.real += $real;
$set.real -= $real;
$set.real *= $tame;
$set.real /= $wide;
4* $set.pos = $param.pos;
2* $set.pos *= $mid;
4* $set.prob = $prob;
5* $set.count += 1;
4* $set.int = $int;
2* $set.int -= $count;
6* $set.idxK = $idxK;
6* $set.idxN = $idxN;
5* $set.flag = $flag;
2* $set.vecN = $vecN;
4* $set.vecN[$idxN] = $real;
2* $set.vecN[$idxN] += $real;
$set.vecN += $vecN;
$set.vecN *= $tame;
$set.vecN .*= $tameN;
$set.vecN ./= $midN;
$set.vecN[2:4] = $vecK;
$set.vecN[2:N] = $set.vecN[1:(N - 1)];
$set.vecN[$permN] = $set.vecN;
$set.vecN[{4, 1, 2}] = $vecK;
$set.vecN[:K] += $vecK;
2* $set.vecK = $vecK;
4* $set.vecK[$idxK] = $real;
$set.vecK -= $real;
$set.vecK[{$idxK, $idxK}] = [$real, $real]';
$set.vecK = $matKK * $set.vecK;
3* $set.rowK[$idxK] = $real;
2* $set.rowK[2:] = [$real, $real];
$set.rowK *= $matKK;
3* $set.matKK[$idxK, $idxK] = $real;
2* $set.matKK[$idxK] = $rowK;
2* $set.matKK[:, $idxK] = $vecK;
$set.matKK[1:2, 2:3] = $var.matKK[2:3, 1:2];
$set.matKK[{3, 1}, $idxK] = [$real, $real]';
$set.matKK = $set.matKK';
$set.matKK += $matKK;
3* $set.matNK[$idxN, $idxK] *= $tame;
3* $set.matNK[:, $idxK] = $vecN;
2* $set.matNK[2:4] = $matKK;
4* $set.realsN[$idxN] = $real;
2* $set.realsN[1:2] = {$real, $real};
5* $set.groupsN[$idxN] = $idxK;
3* $set.vecsK[$side] = $vecK;
3* $set.vecsK[$side, $idxK] = $real;
$set.vecsK[$side][1:2] = [$real, $real]';
$set.vecsK[:, $idxK] = {$real, $real};
3* $set.gridK[$side, $idxK] = $real;
2* $set.gridK[$side] = {$real, $real, $real};
3* $set.matsKK[$side, $idxK] = $rowK;
3* $set.matsKK[$side][$idxK, $idxK] += $real;
"""

CONTROL = """
6* if ($cond) {
  ...
}

5* if ($cond) {
  ...
} else {
  ...
}

2* if ($cond) {
  ...
} else if ($cond) {
  ...
} else {
  ...
}

if ($data.cond) {
  ...
}

4* for ($n@@idxN in 1:N) {
  ...
}

2* for ($k@@idxK in 1:3) {
  ...
}

for ($n@@idxN in $idxK:$idxN) {
  ...
}

for ($i@@idxN in 1:N) {
  for ($j@@idxN in ($i + 1):N) {
    ...
  }
}

for ($value@@real in $vecK) {
  ...
}

0.5* for ($value@@real in $realsN) {
  ...
}

0.5* for ($g@@idxK in $groupsN) {
  ...
}

0.3* for ($part@@vecK in $vecsK) {
  ...
}

0.2* for ($cell@@real in $matKK) {
  $sink += 0.1 * ($cell > $number ? $cell : $real);
}

int $turn@@count = 0;
while ($turn < 3) {
  $turn += 1;
  ...
}

2* int $turn@@count = 0;
while ($turn < 4 && $cond) {
  $turn += 1;
  ...
}

0.5* int $turn@@count = 0;
while (1) {
  $turn += 1;
  if ($turn > 3 || $cond) break;
  ...
}

0.5* {
  ...
}

0.7* profile("part") {
  ...
}

0.05* {
  tuple(real, int) $both@@none = ($real, $idxK);
  if ($cond) $both.1 = $real;
  $sink += 0.1 * $both.1 * $both.2;
}

0.05* {
  complex $wave@@none = to_complex($real, $tame);
  $sink += 0.1 * get_real($wave * to_complex($tame, 1));
}
"""

JUMPS = "if ($cond) break;\nif ($cond) continue;"
RETURNS = "if ($cond) return $real;\nif ($cond) return $sink + $number;"
MESSAGES = """
3* if ($param.tame > 1.2 && $cond) reject("out of range: ", $real);
if ($cond) print("value ", $real);
0.5* if (is_nan($tame)) fatal_error("not a number");
"""

DENSITIES = """
4* $real ~ normal($real, $wide);
4* $real ~ $on_reals;
3* $mid ~ $on_positives;
$side ~ $on_counts;
4* $data.vecN ~ normal($vecN, $wide);
2* $vecN ~ $on_reals;
$vecN ~ $on_realsN;
$midN ~ $on_positives;
$realsN ~ student_t(2 + $pos, $real, $wide);
$vecK ~ std_normal();
$prob ~ beta($mid, $mid);
0.5* $probN ~ beta_proportion($prob, $mid);
0.5* $tame ~ von_mises($tame, $mid);
0.5* $tame ~ uniform(-2 - $pos, 2 + $pos);
0.3* $mid ~ loglogistic($mid, $mid);
0.3* $mid ~ pareto(0.4 * $prob, $mid);
0.3* $mid ~ scaled_inv_chi_square($mid, $mid);
$flag ~ bernoulli($prob);
$flagsN ~ bernoulli_logit($vecN);
$countsN ~ poisson_log($tameN);
$count ~ poisson($pos);
0.5* $countsN ~ neg_binomial_2_log($tameN, $wide);
0.5* $groupsN ~ binomial_logit(5, $vecN);
$idxK ~ categorical($simplexK);
0.5* $groupsN ~ categorical_logit($vecK);
0.5* $idxK ~ ordered_logistic($real, $orderedK);
0.3* $idxK ~ ordered_probit($tame, $orderedK);
0.3* {2, 0, 3} ~ multinomial($simplexK);
0.3* $simplexK ~ dirichlet($posK);
0.5* $vecK ~ multi_normal($vecK, $covKK);
0.5* $vecsK ~ multi_normal_cholesky($vecK, $cholKK);
0.2* $vecK ~ multi_normal_prec($vecK, $covKK);
0.2* $vecK ~ multi_student_t(4, $vecK, $covKK);
0.2* $covKK ~ wishart(4 + $pos, $covKK);
0.4* $vecN ~ normal_id_glm($matNK, $real, $vecK, $wide);
0.4* $flagsN ~ bernoulli_logit_glm($matNK, $real, $vecK);
0.3* $countsN ~ poisson_log_glm(tanh($matNK), $tame, tanh($vecK));
3* target += $log_probability;
2* target += normal_lupdf($real | $real, $wide);
target += normal_lupdf($vecN | $vecN, $wide);
target += poisson_lupmf($count | $pos);
target += gamma_lupdf($mid | $mid, $mid);
target += $cond ? normal_lupdf($real | 0, $wide) : cauchy_lupdf($real | 0, $wide);
target += log_mix($prob, normal_lpdf($real | $real, $wide), normal_lpdf($real | 0, 3));
2* target += $number;
target += -0.1 * square($vecK);
0.3* target += $realsN;
0.3* target += tanh($matKK);
0.4* target += 0.1 * target();
0.3* if (target() < -4.3) target += $real;
"""

TRUNCATIONS = """
3* $tame ~ $on_reals $real_limits;
2* $param.tame ~ $on_reals $real_limits;
3* $data.tameN ~ $on_reals $real_limits;
2* $param.tameN ~ $on_reals $real_limits;
$tamesN ~ $on_reals $real_limits;
$tameN[1:K] ~ $on_reals $real_limits;
0.5* $tameN' ~ $on_reals $real_limits;
2* $tameN ~ $on_realsN $real_limits;
0.5* $tame ~ $on_realsN $real_limits;
$mid ~ $on_positives $positive_limits;
$midN ~ $on_positives $positive_limits;
$pos ~ normal($tame, $wide) T[0, ];
$idxN ~ $on_counts $count_limits;
$side ~ $on_counts $count_limits;
$groupsN ~ $on_counts $count_limits;
0.5* $groupsN ~ poisson($midN) $count_limits;
"""

JACOBIANS = "jacobian += $real;\njacobian += log($pos);\n0.3* jacobian += sum($tameN);"

# One draw to a statement, since C++ leaves open the order of two in one expression.
DRAWS = """
3* real $noisy@real = normal_rng($real, $pos);
real $heavy@real = student_t_rng(4, $real, $pos);
real $wait@pos = gamma_rng(1 + $mid, $mid);
real $life@pos = lognormal_rng($tame, $prob);
real $gap@pos = exponential_rng($mid);
real $unit@prob = uniform_rng(0, 1);
real $part@prob = beta_rng(1 + $mid, 1 + $mid);
2* int $hit@flag = bernoulli_rng($prob);
int $events@count = poisson_rng($mid);
int $wins@count = binomial_rng(5, $prob);
int $claims@count = neg_binomial_2_rng($mid, $mid);
int $state@idxK = categorical_rng($simplexK);
array[N] real $y_rep@realsN = normal_rng($vecN, $pos);
array[N] int $z_rep@flagsN = bernoulli_logit_rng($vecN);
vector[K] $joint@vecK = multi_normal_rng($vecK, $covKK);
0.5* vector[K] $mix@simplexK = dirichlet_rng(1 + $posK);
3* $set.real = normal_rng($real, $pos);
2* $set.vecN[$idxN] = normal_rng($real, $pos);
"""

_SCALAR_USE = """
2* $sink += 0.3 * $it;
$sink += -0.1 * square($it - $number);
2* if ($it < $number) $sink += $number;
$sink += $it > $number ? $it * $tame : $number;
$it ~ normal($number, 2);
"""

# How a variable comes to count in the result. The weights differ, so that a wrong order shows.
USES = {
    "real": _SCALAR_USE,
    "pos": "$sink += log($it);\nif ($it > $size) $sink += $real;\n$real ~ normal(0, 0.5 + $it);",
    "int": "$sink += 0.3 * $it;\n$sink += $it * $tame;\nif ($it > 1) $sink += $real;",
    "idxK": "$sink += 0.3 * $it;\n3* $sink += $var.vecK[$it];\n$sink += {$real, 0.4, $real}[$it];",
    "idxN": "$sink += 0.3 * $it;\n3* $sink += $var.vecN[$it] * $tame;",
    "vecN": "$sink += linspaced_row_vector(N, 0.1, 0.7) * $it;\n$data.vecN ~ normal($it, 2);",
    "vecK": "$sink += [0.3, -0.2, 0.5] * $it;",
    "rowK": "$sink += $it * [0.3, -0.2, 0.5]';",
    "matKK": "$sink += [0.3, -0.2, 0.5] * $it * [0.1, 0.7, -0.4]';",
    "matNK": "$sink += linspaced_row_vector(N, 0.1, 0.7) * $it * [0.1, 0.7, -0.4]';",
    "realsN": "$sink += 0.1 * sum($it) + 0.3 * $it[1] - 0.2 * $it[2];",
    "countsN": "$sink += 0.1 * sum($it) + $it[1] * $tame;",
    "vecsK": "$sink += [0.3, -0.2, 0.5] * ($it[1] - 0.4 * $it[2]);",
    "gridK": "$sink += 0.3 * sum($it[1]) - 0.1 * sum($it[2]) + $it[2, 1];",
    "matsKK": "$sink += 0.3 * sum($it[1]) - 0.1 * sum($it[2]) + $it[2, 1, 3];",
}
