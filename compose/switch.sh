#!/bin/sh
# Runs BMv2 on port1 to port$1, once the chassis has made them.
set -eu
ports=$1
set --
for port in $(seq "$ports"); do
    until grep -qs 1 "/sys/class/net/port$port/carrier"; do sleep 0.2; done
    set -- "$@" -i "$port@port$port"
done
exec simple_switch_grpc --no-p4 --device-id 1 "$@" -- \
    --grpc-server-addr 127.0.0.1:9559 --cpu-port 255
