#!/usr/bin/env bash
# Shows the live service on a small study of its own: the emulator, commissioning, the shadow, control, and a fault.
set -euo pipefail
study=live/demo
if [ ! -e "$study/models/case33bw/alsac/promoted.safetensors" ]; then
    rm -rf "$study"
    voltvar init "$study" --scenario field > /dev/null
    echo "== Stage one, shortened. This is done once."
    sed -i.old -E 's/(pretrain_days:) 200/\1 40/; s/(updates:) 4500/\1 1000/' "$study/params.yaml"
    (cd "$study" && dvc repro --quiet prepare_true_grid promote)
fi
cd "$study"
rm -rf live points.csv

echo "== voltvar emulate --speed 900 --start 2016-06-01 &"
voltvar emulate --port 0 --speed 900 --start 2016-06-01 &
emulator=$!
trap 'kill $emulator; wait $emulator' EXIT

show() { echo "== voltvar $*"; voltvar "$@"; }
show commission --yes --settle 0.05
show serve --period 1 --decisions 3
(sleep 9; echo "inverter_21 dead" > live/emulated/faults.txt) &
show serve --period 1 --decisions 12 --mode control
