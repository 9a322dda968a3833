# Sourced by the other scripts: compilers, a virtual environment, and an up-to-date build in it.
# PYTHON chooses the interpreter, and VENV the environment's folder. Progress goes to standard error.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${VENV:-$root/.venv}

say() { echo "hybridprox: $*" >&2; }
has() { command -v "$1" >/dev/null; }

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

ensure_compilers() {
    has gfortran && has cc && return
    say "gfortran or a C compiler is missing: installing them with the system's package manager"
    if has apt-get; then
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq gfortran gcc libc6-dev
    elif has dnf; then as_root dnf install -y gcc-gfortran gcc
    elif has zypper; then as_root zypper --non-interactive install gcc-fortran gcc
    elif has pacman; then as_root pacman -S --needed --noconfirm gcc-fortran gcc
    elif has apk; then as_root apk add gfortran gcc musl-dev
    elif has brew; then brew install gcc
    else
        say "no known package manager; install gfortran and run this again"
        exit 1
    fi
} >&2

# once NAME KEY COMMAND...: runs the command unless it last succeeded with this key.
once() {
    local stamp=$venv/stamp-$1 key=$2
    shift 2
    [ "$(cat "$stamp" 2>/dev/null)" = "$key" ] && return
    rm -f "$stamp"
    "$@" >&2
    echo "$key" >"$stamp"
}

pip_install() { python -m pip install --quiet --disable-pip-version-check "$@"; }

# Installs the build and run dependencies, and those of the named extras.
install_dependencies() {
    say "installing dependencies${*:+ ($*)}"
    python - "$root/pyproject.toml" "$@" >"$venv/requirements.txt" <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    config = tomllib.load(file)
extras = [config["project"]["optional-dependencies"][name] for name in sys.argv[2:]]
for group in (["ninja"], config["build-system"]["requires"], config["project"]["dependencies"], *extras):
    print(*group, sep="\n")
PYTHON
    pip_install -r "$venv/requirements.txt"
}

# prepare EXTRA...: activates the environment, with these extras in it.
prepare() {
    local python=${PYTHON:-python3} name="$*"
    ensure_compilers
    if [ ! -x "$venv/bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            say "Python 3.11 or later is needed; name one in PYTHON"
            exit 1
        fi
        say "creating $venv"
        "$python" -m venv "$venv"
    fi
    export PATH=$venv/bin:$PATH
    once "extras-${name// /-}" "$(cksum <"$root/pyproject.toml")" install_dependencies "$@"
}

compile() {
    say "building (checked=$1)"
    pip_install --no-build-isolation --no-deps --force-reinstall "$root" \
        --config-settings=build-dir="${VENV:-$root}/build/checked-$1" --config-settings=setup-args="-Dchecked=$1"
}

# Installs the project if a source has changed. CHECKED=true adds Fortran's run-time checks.
build() {
    local sources
    sources=$(cd "$root" && find fortran hs_problems src meson.* pyproject.toml -type f \
        ! -name '*.pyc' -exec cksum {} + | sort | cksum)
    once build "${CHECKED:-false} $sources" compile "${CHECKED:-false}"
}
