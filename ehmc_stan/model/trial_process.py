"""The script of `trial`. It imports only the standard library, so that it starts at once."""

import ctypes
import json
import os
import sys
from ctypes import c_bool, c_char_p, c_double, c_uint, c_void_p


def _limit_resources() -> None:
    """Make a build that never ends fail for want of memory, and a crash leave no core file."""
    if sys.platform == "linux":
        import resource

        half = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
        for limit, value in ((resource.RLIMIT_DATA, half), (resource.RLIMIT_CORE, 0)):
            hard = resource.getrlimit(limit)[1]
            resource.setrlimit(limit, (value if hard < 0 else min(value, hard), hard))


def main() -> None:
    job = json.load(sys.stdin.buffer)
    _limit_resources()
    library = ctypes.CDLL(job["library"])
    library.bs_model_construct.restype = library.bs_rng_construct.restype = c_void_p
    text, seed, yes = c_char_p(job["text"].encode()), c_uint(job["seed"]), c_bool(True)
    model = c_void_p(library.bs_model_construct(text, seed, None))
    if not model:
        return
    rng = c_void_p(library.bs_rng_construct(seed, None))
    dimension = library.bs_param_unc_num(model)
    value, gradient = (c_double * 1)(), (c_double * dimension)()
    row = (c_double * library.bs_param_num(model, yes, yes))()
    for point in job["points"]:
        position = (c_double * dimension)(*point[:dimension])
        if not library.bs_log_density_gradient(model, yes, yes, position, value, gradient, None):
            library.bs_param_constrain(model, yes, yes, position, row, rng, None)


if __name__ == "__main__":
    main()
