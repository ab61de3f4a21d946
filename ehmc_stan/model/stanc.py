"""Stan's compiler, as stanli carries it: from a program to MIR that the runtime reads rightly."""

import re
import threading
from contextlib import suppress

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.language.program import OUTPUT_BLOCKS, Program
from ehmc_stan.language.statements import tildes
from ehmc_stan.model.runtime_messages import UnsupportedError, simplify_message

_ELEMENT = "ehmc_stan_element"
# On Windows the compiler is a subprocess, whose warnings and error follow "stanc failed:".
_COMPILER_ERROR = re.compile(r"^\s*(Syntax|Semantic) error.*", re.MULTILINE | re.DOTALL)

# Stan's compiler runs in a single OCaml runtime, so only one thread may call it at a time.
_compiling = threading.Lock()


def compile_to_mir(program: Program) -> str:
    """Have Stan's compiler check a program, and give MIR that the runtime reads rightly."""
    mir = _compile(program)
    rewritten = with_scalar_truncations(program)
    return mir if rewritten is program else _compile(rewritten)


def with_scalar_truncations(program: Program) -> Program:
    """Turn each truncated statement about a container into a loop, if its arguments are scalars.

    Stan multiplies its normalizing term by the container's length, which stanli takes for 0 unless
    the container is data. Stan's compiler tells the types: it accepts a trial only if they fit.
    """
    truncated = [tilde for tilde in tildes(program.code) if tilde.truncation]
    if not truncated:
        return program
    declared = program.declarations
    scalars = {d.name for block in OUTPUT_BLOCKS for d in declared[block] if not d.type.sizes}
    data, source = {d.name for d in declared["data"]}, program.source
    for tilde in reversed(truncated):
        names = set(re.findall(r"[A-Za-z]\w*", tilde.variate))
        if tilde.variate in (_ELEMENT, *scalars) or names <= data:
            continue
        head, tail = source[: tilde.start], source[tilde.end :]
        statement = f"{_ELEMENT} ~ {tilde.distribution}({tilde.arguments}) {tilde.truncation};"
        loop = f" for ({_ELEMENT} in ({tilde.variate})) {{ {statement} }}"
        trial = f"{{ array[1] real {_ELEMENT}s = {{{tilde.arguments or 0}}}; {loop} }}"
        with suppress(EhmcError):
            _compile(Program(head + trial + tail, ""))
            source = head + loop + tail
    return program if source == program.source else Program(source, program.path)


def _compile(program: Program) -> str:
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
