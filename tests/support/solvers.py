"""Every solver, integrator and higher-order function of Stan, as an expression for exp(−r).

Run as a script, it samples with each of them in every block, off the main thread. A crash is then
the exit code of that process, and not the end of the tests.
"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from programs import sample

import ehmc_stan

FUNCTIONS = """
functions {
  vector decay(real t, vector y, real r) { return -r * y; }
  array[] real old_decay(real t, array[] real y, array[] real r, array[] real x, array[] int i) {
    return {-r[1] * y[1]};
  }
  vector residual(real t, vector y, vector slope, real r) { return slope + r * y; }
  vector root(vector y, real r) { return y - exp(-r); }
  vector old_root(vector y, vector r, array[] real x, array[] int i) { return y - exp(-r); }
  real tail(real u, real rest, array[] real r, array[] real x, array[] int i) {
    return 1 - r[1] * exp(-r[1] * u);
  }
  real part(array[] real slice, int first, int last, real r) { return sum(slice) * exp(-r); }
  vector shard(vector r, vector own, array[] real x, array[] int i) { return exp(-r); }
}
"""
# Stiff where x is large, and in the transformed data.
DECAY = """
    functions {
      vector decay(real t, vector y, real r) { return -r * y; }
      real left(real r) { return ode_rk45(decay, [1.0]', 0.0, {1.0}, r)[1, 1]; }
    }
    transformed data { real stiff = left(2e4); }
    parameters { real x; }
    model { x ~ normal(stiff, 3); target += left(exp(x)); }
"""
_ODE = "decay, [1.0]', 0.0, {1.0}"
_TOLERANCES = "1e-8, [1e-8]', 1e-8, [1e-8]', 1e-8, 1e-8, 10000, 100, 1, 2, 2"
CALLS = {
    **{f"ode_{m}": f"ode_{m}({_ODE}, R)[1, 1]" for m in ("rk45", "ckrk", "bdf", "adams")},
    **{
        f"ode_{m}_tol": f"ode_{m}_tol({_ODE}, 1e-8, 1e-8, 10000, R)[1, 1]"
        for m in ("rk45", "ckrk", "bdf", "adams")
    },
    "ode_adjoint_tol_ctl": f"ode_adjoint_tol_ctl({_ODE}, {_TOLERANCES}, R)[1, 1]",
    **{
        f"integrate_ode_{m}": f"integrate_ode_{m}(old_decay, {{1.0}}, 0.0, {{1.0}}, {{R}}, xr, xi)"
        "[1, 1]"
        for m in ("rk45", "bdf", "adams")
    },
    "dae": "dae(residual, [1.0]', [-R]', 0.0, {1.0}, R)[1, 1]",
    "dae_tol": "dae_tol(residual, [1.0]', [-R]', 0.0, {1.0}, 1e-8, 1e-8, 10000, R)[1, 1]",
    **{f"solve_{m}": f"solve_{m}(root, [1.0]', R)[1]" for m in ("newton", "powell")},
    **{
        f"solve_{m}_tol": f"solve_{m}_tol(root, [1.0]', 1e-8, 1e-6, 200, R)[1]"
        for m in ("newton", "powell")
    },
    **{
        name: f"{name}(old_root, [1.0]', [R]', xr, xi)[1]"
        for name in ("algebra_solver", "algebra_solver_newton")
    },
    "integrate_1d": "integrate_1d(tail, 0.0, 1.0, {R}, xr, xi)",
    **{name: f"{name}(part, {{0.5, 0.5}}, 1, R)" for name in ("reduce_sum", "reduce_sum_static")},
    "map_rect": "map_rect(shard, [R]', {[0.0]'}, {xr}, {xi})[1]",
}


def program(call):
    """The mean of k is exp(−0.5), and each generated quantity is 0."""
    on_data, on_r = call.replace("R", "0.5"), call.replace("R", "r")
    return f"""{FUNCTIONS}
        transformed data {{ array[1] real xr = {{0.0}}; array[1] int xi = {{0}};
          real early = {on_data}; }}
        parameters {{ real k; real<lower=0.1, upper=1> r; }}
        transformed parameters {{ real own = {on_r}; }}
        model {{ k ~ normal((early + {on_data}) / 2 + own - exp(-r), 0.1); }}
        generated quantities {{ real a = {on_data} - early; real b = {on_r} - exp(-r); }}"""


def outcome(path, executor):
    try:
        result, _ = sample(path, iter_sampling=50, executor=executor)
    except ehmc_stan.EhmcError as error:
        return str(error)
    posterior = result["posterior"]
    return [float(posterior["k"].mean()), *(float(abs(posterior[n]).max()) for n in "ab")]


if __name__ == "__main__":
    import stanli  # noqa: F401 (so that the main thread is the one that loads the runtime)

    with (
        tempfile.TemporaryDirectory() as folder,
        ThreadPoolExecutor(1) as caller,
        ThreadPoolExecutor(2) as workers,
    ):
        for number, name in enumerate(sys.argv[1:] or CALLS):
            path = Path(folder) / f"{name}.stan"
            path.write_text(program(CALLS[name]))
            found = caller.submit(outcome, path, workers if number % 2 else None).result()
            print(json.dumps([name, found]), flush=True)
