"""Stan's compiler, as stanli carries it: from a program to MIR that the runtime reads rightly."""

import re
import threading

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import Program
from ehmc_stan.language.rewrites.passes import Passes, rewritten
from ehmc_stan.model.runtime_messages import UnsupportedError, simplify_message

# On Windows the compiler is a subprocess, whose warnings and error follow "stanc failed:".
_COMPILER_ERROR = re.compile(r"^\s*(Syntax|Semantic) error.*", re.MULTILINE | re.DOTALL)

# Stan's compiler runs in a single OCaml runtime, so only one thread may call it at a time.
_compiling = threading.Lock()


def compile_to_mir(program: Program, passes: Passes) -> str:
    """Give the MIR of a valid program, after these rewrites."""
    changed = rewritten(program, passes).program
    try:
        return compile_as_written(changed)
    except EhmcError as error:
        if changed is program:
            raise
        reason = str(error).strip().rpartition("-\n")[2].strip()
        raise UnsupportedError(f"a rewrite of it does not compile ({reason})") from None


def compile_as_written(program: Program) -> str:
    """Have Stan's compiler check a program, and give its MIR."""
    import stanli

    try:
        with _compiling:
            return str(stanli.stan_to_mir(program.source))
    except (RuntimeError, UnicodeDecodeError) as error:
        # The compiler's message may cut a multibyte character in half.
        broken = error.object if isinstance(error, UnicodeDecodeError) else None
        message = broken.decode(errors="replace") if broken else str(error)
    if found := _COMPILER_ERROR.search(message):
        raise EhmcError(program.locate(found[0]))
    raise UnsupportedError(simplify_message(message).strip())
