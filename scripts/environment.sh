# Shared by the scripts that make their own Python environment. Source it from bash.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

# is_python COMMAND MINOR: is this Python 3.MINOR or later, and able to make an environment?
is_python() {
    "$1" -c "import ensurepip, sys, venv; sys.exit(sys.version_info < (3, $2))" 2>/dev/null
}

# find_python MINOR: print a Python 3.MINOR or later, from $PYTHON, PATH, pyenv or uv.
find_python() {
    local minor candidate candidates=("${PYTHON:-python3}" python3)
    for ((minor = $1; minor < $1 + 8; minor++)); do
        candidates+=("python3.$minor" "${PYENV_ROOT:-${HOME:-}/.pyenv}/versions/3.$minor".*/bin/python)
    done
    for candidate in "${candidates[@]}"; do
        if is_python "$candidate" "$1"; then
            echo "$candidate"
            return
        fi
    done
    if command -v uv >/dev/null; then
        uv python find --system "3.$1" 2>/dev/null && return
        uv python install "3.$1" >&2 && uv python find --system "3.$1" && return
    fi
    echo "Python 3.$1 or later is needed, with its venv module. Install it, or set PYTHON to it." >&2
    return 1
}

# make_environment FOLDER MINOR: make it, unless a working one is there.
make_environment() {
    local python
    if [[ -e $1/.complete ]] && is_python "$1/bin/python" "$2"; then
        return
    fi
    python=$(find_python "$2") || return
    echo "Making the environment $1." >&2
    "$python" -m venv --clear "$1"
    touch "$1/.complete"
}

# install_once FOLDER PIP_ARGUMENT...: install, unless the same was done with today's dependencies.
install_once() {
    local folder=$1 stamp
    shift
    stamp=$folder/.installed-$(
        echo "$root" "$@" | cat - "$root/pyproject.toml" "$root/scripts/constraints.txt" |
            cksum | cut -d ' ' -f 1
    )
    if [[ ! -e $stamp ]]; then
        echo "Installing (pip install $*). The first time takes a few minutes." >&2
        (cd "$root" && "$folder/bin/python" -m pip install --quiet \
            --constraint scripts/constraints.txt "$@" >&2)
        touch "$stamp"
    fi
}

# set_up REQUIREMENT...: make the checkout's environment, with the package and these in it.
set_up() {
    make_environment "$venv" 11
    install_once "$venv" --editable "$@"
}

# set_up_without_flows FOLDER EXTRA PIP_ARGUMENT...: install the package and the requirements of
# EXTRA (or ""), but not torch and zuko, which on Linux bring gigabytes of CUDA libraries.
set_up_without_flows() {
    local folder=$1 extra=$2
    shift 2
    "$folder/bin/python" - "$root/pyproject.toml" "$extra" >"$folder/requirements.txt" <<'PYTHON'
import sys
import tomllib

with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
for requirement in project["dependencies"] + project["optional-dependencies"].get(sys.argv[2], []):
    if not requirement.startswith(("torch", "zuko", project["name"])):
        print(requirement)
PYTHON
    install_once "$folder" --requirement "$folder/requirements.txt" "$@"
    install_once "$folder" --no-deps --editable .
}
