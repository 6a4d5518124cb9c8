#!/bin/sh
# Regenerates build/ from the P4 sources. Needs p4c-bm2-ss.
set -eu
cd "$(dirname "$0")"
mkdir -p build
# BMv2 has no default action for a table with a selector, and p4c warns about the one it adds itself.
p4c-bm2-ss --Werror -o build/p4pcc.json \
    --p4runtime-files build/p4pcc.p4info.txt,build/p4pcc.p4info.bin p4pcc.p4

# Source positions name the compiler's own include files, by a path that differs between machines.
python3 - <<'PYTHON'
import json

with open("build/p4pcc.json") as file:
    program = json.load(file, object_pairs_hook=lambda o: {k: v for k, v in o if k != "source_info"})
with open("build/p4pcc.json", "w") as file:
    json.dump(program, file, separators=(",", ":"), indent=0)
    file.write("\n")
PYTHON

sha256sum p4pcc.p4 include/*.p4 build/p4pcc.* >build/SHA256SUMS
