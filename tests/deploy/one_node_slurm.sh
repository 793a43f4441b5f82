#!/bin/sh
# Run a command beside a one-node SLURM, then stop it. Needs root, and Debian's packages
# slurmctld, slurmd, slurm-client, munge and iproute2.
# Usage: one_node_slurm.sh COMMAND...
set -eu

# SLURM listens on every interface, so it gets a network that has only loopback. Its own process
# namespace ends every daemon and job together with this script.
if [ $$ != 1 ]; then
    exec unshare --net --pid --fork --kill-child --mount-proc "$0" "$@"
fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo(AI_ADDRCONFIG) finds no IPv4

state=$(mktemp -d)
trap 'kill $daemons; wait; rm -rf "$state"' EXIT
chmod 755 "$state"
node=$(hostname -s)
export SLURM_CONF="$state/slurm.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=test Nodes=ALL Default=YES State=UP
CONF

mungekey --create --keyfile "$state/munge.key"
munged --foreground --socket "$state/munge.socket" --key-file "$state/munge.key" \
    --pid-file "$state/munged.pid" --seed-file "$state/munged.seed" 2>"$state/munged.log" &
daemons=$!

await() {
    for _ in $(seq 100); do
        if "$@"; then return; fi
        sleep 0.2
    done
    tail "$state"/*.log >&2
    exit 1
}
node_is_idle() { [ "$(sinfo --noheader --format %t)" = idle ]; }
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }

await test -S "$state/munge.socket"
slurmctld -D >"$state/slurmctld.log" 2>&1 &
daemons="$daemons $!"
slurmd -D >"$state/slurmd.log" 2>&1 &
daemons="$daemons $!"
await node_is_idle

"$@"
await queue_is_empty # the command must release its jobs
