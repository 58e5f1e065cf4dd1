#!/usr/bin/env bash
# Install the last commit from a wheel and from its git URL, each into a new environment outside the
# checkout, and do there what a new user does. `make check-packaging` runs it.
# The arguments go to `fespde setup`, as in `--with debian`.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$checkout/.venv/bin/python
# The new environments start on the system's Python, as a user's do, if that can make them.
version=$("$python" -c "import sys; print(sys.version_info[:2])")
first=${PYTHON:-python3}
"$first" -c "import ensurepip, sys; assert sys.version_info[:2] == $version" 2>/dev/null || first=$python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$checkout" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source

for package in wheels/fespde-*.whl "git+file://$checkout"; do
    echo "Installing $package"
    rm -rf env aquifer plate
    "$first" -m venv env
    env/bin/pip install --quiet "$package"
    env/bin/fespde setup "$@"
    env/bin/fespde doctor
    for name in aquifer plate; do
        env/bin/fespde example $name $name
        env/bin/fespde run -n 2 $name/problem.toml -o $name/out
        grep --quiet '"converged": true' $name/out/summary.json
    done
done
echo "Both installations work."
