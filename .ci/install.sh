#!/usr/bin/env bash
# Installs from a git URL and from the package archive, and runs each binary's demo outside the checkout.
set -euo pipefail
checkout=$PWD
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT

cargo package --quiet --locked --no-verify --allow-dirty --target-dir "$place"
cd "$place"
tar xf package/pg-aspect-*.crate
install=(cargo install --quiet --locked --debug --target-dir "$checkout/target/install")
"${install[@]}" --root from-git --git "file://$checkout" pg-aspect
"${install[@]}" --root from-archive --path pg-aspect-*/
for root in from-git from-archive; do
    "$root/bin/aspect" demo --users 200 | grep 'site_scaled has'
done
