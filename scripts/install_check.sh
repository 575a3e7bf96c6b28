#!/bin/sh
# Install the last commit from a wheel and from a git URL, each into a clean environment outside
# the checkout, and run the demo there. The wheel has no extra; the git install has [sim].
set -eu
checkout=$(git rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv wheel
wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist "git+file://$checkout"
wheel/bin/pip install --quiet dist/*.whl
wheel/bin/lisanoise-psd demo --out wheel-demo

"${PYTHON:-python3}" -m venv git
git/bin/pip install --quiet "lisanoise-psd[sim] @ git+file://localhost$checkout"
git/bin/lisanoise-psd demo --out git-demo
