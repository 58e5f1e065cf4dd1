#!/usr/bin/env bash
# Install the last commit from a wheel and from its git URL, each into a new environment outside the
# checkout, and do there what a new user does. `make check-packaging` runs it.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$checkout/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$checkout" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source

for package in wheels/fespde-*.whl "git+file://$checkout"; do
    echo "Installing $package"
    rm -rf env aquifer plate
    "$python" -m venv env
    env/bin/pip install --quiet "$package"
    env/bin/fespde setup
    for name in aquifer plate; do
        env/bin/fespde example $name $name
        mpirun --oversubscribe -n 2 env/bin/fespde run $name/problem.toml -o $name/out
        grep --quiet '"converged": true' $name/out/summary.json
    done
done
echo "Both installations work."
