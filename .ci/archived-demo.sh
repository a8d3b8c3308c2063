#!/usr/bin/env bash
# Does what a CI job would: checks the packed binary against its checksum, unpacks it, and runs it outside the checkout.
set -euo pipefail
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT

archive=$(.ci/archive "$place")
cd "$place"
sha256sum --check "$archive.sha256"
tar --extract --strip-components 1 --file "$archive"
if readelf --dynamic aspect | grep NEEDED; then
    echo "the binary needs these libraries, which another machine may lack" >&2
    exit 1
fi
./aspect demo --users 200 | grep 'site_scaled has'
